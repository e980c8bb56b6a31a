"""Moved to `hf_longconv.tasks.forecasting`."""

from hf_longconv.tasks.forecasting.build import build as forecasting_task
from hf_longconv.tasks.forecasting.options import Forecasting
