"""Builds the forecasting task."""

from hf_longconv.training.forecasting.build import Forecasting, forecasting_task

__all__ = ["Forecasting", "forecasting_task"]
