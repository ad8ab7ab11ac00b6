"""Data drawn from the models, with the truth behind them."""
