"""M- and MM-estimation."""
