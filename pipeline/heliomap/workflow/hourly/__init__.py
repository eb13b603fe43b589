"""The stage that adds hourly irradiance to the published days."""
