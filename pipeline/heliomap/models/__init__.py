"""The models that estimate irradiation and sunshine, and their validation against stations.

This package takes arrays and tables and returns arrays and tables. It reads and writes no file.

There are two families of models. Each has its own cross-validation.

`satellite`
    The estimators that turn daily cloud indices into maps. The docstring of that package lists
    them and explains how the estimator "best" picks among them.
`station`
    The models that need only a weather station's records, such as Ångström-Prescott. The
    docstring of that package says how to add one.

Both families share these modules:

`estimates`
    The result of a cross-validation: estimates next to measurements, and the coefficients.
`scores`
    Error statistics of daily values, and the ranking of the models.
`hourly_scores`
    Error statistics of hourly irradiance.

Symbols and words
-----------------
H, H0
    Daily global horizontal irradiation at the ground and above the atmosphere [MJ m-2].
s, S
    Sunshine duration and day length [h].
variable
    "ghi" for H, or "sunshine" for s.
error
    Estimate minus measurement.
held out, in sample
    An estimate is held out if its fit did not see the measurement that it is compared with.
    Otherwise it is in sample.
"""
