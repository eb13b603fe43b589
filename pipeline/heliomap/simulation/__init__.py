"""The forward model behind the sample, the tests and the benchmark. It is not public API.

`world` invents the ground and the weather of a `Scenario`. `instruments` sends sunlight through
that world to a satellite and to ground stations. `archive` writes what they measure as files.

The same scenario must always give the same bytes. So keep the order of random draws and of
floating-point operations, or else renew `sample_scenes/`.
"""
