"""The models that estimate daily irradiation from what a weather station records.

They need no satellite, and they are the baseline that the satellite estimators must beat.

Modules
-------
`registry`
    The formula and the published coefficients of every model, in `STATION_MODELS`.
`fitting`
    One way to fit and apply all of them. It has the public function `fit_model`.
`cross_validation`
    Their estimates at stations that were left out, and the interpolation between stations.

How to add a model
------------------
A model is data: a list of terms, each with a coefficient. Fitting, cross-validation and the report
need no change. For example, H/H0 = a + b * sqrt(s/S) is added in these steps:

1. Add an entry to `STATION_MODELS` in registry.py. `StationModel` explains all its fields::

       "angstrom-root": StationModel(
           coefficients=("a", "b"),
           inputs=("sunshine_h",),
           terms=lambda days: [1, np.sqrt(days["sunshine_fraction"])],
       ),

2. Add a row to the table of models in docs/station-models.md, and add the name to `MODELS` in
   tests/test_public_surface.py. Tests demand both.
3. Add a case to `LAWS` in tests/models/station/test_fitting.py, which checks that a fit recovers
   known coefficients.
4. To give the model a readable name in the report, add it to the table "model" of each language in
   output/phrases/. Without that, the report shows "angstrom-root".

`fit_model`, the setting `compare.models` and the command `heliomap compare` then know the model.
"""
