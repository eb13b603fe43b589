"""Quality control of scenes: single images, the scale of their values, and homogeneity.

The checks work on three time scales.

One image, as it is read:
    `screening` blanks fill values, dropped lines and saturated patches, and rejects an image that
    holds no measurement.

One satellite in one albedo window:
    `samples` follows a few pixels through all the scenes. The checks below see only these samples.
    `radiometry` finds the zero and the gain that turn the signal into reflectance, and raises an
    error if the values contradict the settings. It asks `clock` whether the light in the scenes
    agrees with their times.

One day against the days before it (the homogeneity check):
    `day_statistics` reduces a day's samples to the measures by which days are compared. `changes`
    has a detector for each kind of change, such as a step in gain or moved pixels. `homogeneity`
    finds repeated scenes, runs the detectors day by day, and words the results for the user.

docs/checks.md describes the same checks from the user's side.
"""
