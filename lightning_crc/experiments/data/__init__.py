"""The names by which saved ``config.yaml`` files of version 0.2 and before give their data. Nothing else uses them."""
