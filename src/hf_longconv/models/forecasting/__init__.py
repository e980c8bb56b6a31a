"""The model that forecasts time series."""
