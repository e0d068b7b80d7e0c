"""What follows a fit, for any model: tables, checks, scores, decoding and forecasts."""
