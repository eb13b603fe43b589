"""Which channel is read, and by which reader."""

from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from importlib.util import find_spec
from typing import TypeVar, cast

from heliomap.errors import InputError
from heliomap.findings import Code
from heliomap.scenes.formats.layer import ReadRequest
from heliomap.scenes.formats.seviri.records import SeviriHeader, UnrecognisedError
from heliomap.scenes.formats.statement import SceneMetadata, check_quantity, choose_variable
from heliomap.scenes.satellites import SEVIRI_CHANNELS, WAVELENGTH_UM
from heliomap.scenes.scene import UnusableSceneError

Result = TypeVar("Result")


def or_by_satpy(direct: Callable[[ReadRequest], Result]) -> Callable[[ReadRequest], Result]:
    """Hand what `direct` does not recognise to its namesake in the satpy reader."""

    @wraps(direct)
    def either(request: ReadRequest) -> Result:
        try:
            return direct(request)
        except UnrecognisedError as error:
            # One odd file must not stop a run that needs no satpy.
            if find_spec("satpy") is None:
                raise UnusableSceneError(
                    f'only satpy might read it ({error}); pip install "heliomap[satpy]"'
                ) from None
        fallback = getattr(import_module("heliomap.scenes.formats.eumetsat"), direct.__name__)
        return cast(Result, fallback(request))

    return either


def state(request: ReadRequest, header: SeviriHeader, held: Sequence[str]) -> SceneMetadata:
    """What a slot with these channels says of itself."""
    names, wanted = sorted(held), request.settings.variable
    if wanted:
        name = choose_variable(request.path, sorted(SEVIRI_CHANNELS), wanted)
        if name not in names:
            raise _lacking(str(name), names)
    elif WAVELENGTH_UM.keys() & names:
        name = choose_variable(request.path, names, None)
    else:
        name = None
    return SceneMetadata(tuple(names), name, "reflectance", "%", header.satellite)


def channel_to_read(request: ReadRequest, statement: SceneMetadata) -> str:
    """The statement's channel, if it can be read as the settings ask."""
    name, quantity = statement.variable, request.settings.quantity
    if name is None:
        raise _lacking("VIS006", statement.variables)
    check_quantity(request.path, "reflectance", quantity, has_counts=True)
    if name in WAVELENGTH_UM or quantity == "counts":
        return name
    if name == "IR_016":
        raise UnrecognisedError("the reflectance of IR_016")
    raise InputError(
        f"{request.path}: {name} is not a solar channel. Set scenes.variable to one of: "
        f"{', '.join(WAVELENGTH_UM)}."
    )


def _lacking(channel: str, held: Sequence[str]) -> UnusableSceneError:
    cure = f"order the file again with {channel}"
    if visible := [name for name in WAVELENGTH_UM if name in held]:
        cure += f", or set scenes.variable to {' or '.join(visible)}"
    return UnusableSceneError(
        f"it holds {', '.join(held)}, but not {channel}; {cure}", Code.SCENE_CHANNEL
    )
