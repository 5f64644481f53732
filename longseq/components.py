"""Building a component from its settings."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from longseq.errors import InputError
from longseq.options import choices

RESERVED = ("_target_", "name")  # the class, and the option that it was chosen by


def build(group: str, settings: Mapping[str, Any], contract: type) -> Any:
    """An instance of `_target_`, which is checked against the contract before it is called."""
    target = target_class(group, settings)
    missing = [name for name in vars(contract) if not name.startswith("_") and not hasattr(target, name)]
    if not (contract in target.__mro__ or (getattr(contract, "_is_protocol", False) and not missing)):
        raise InputError(
            f"{settings['_target_']} cannot serve as {group}. Make it a subclass of {contract.__name__}."
        )
    arguments = {key: value for key, value in settings.items() if key not in RESERVED}
    signature = inspect.signature(target)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        valid = list(signature.parameters)
        unknown = [key for key in arguments if key not in valid]
        cause = (
            f"has no key '{unknown[0]}'. {choices(unknown[0], valid)}" if unknown else f"is {error}. Set it."
        )
        raise InputError(f"{group}={settings.get('name', settings['_target_'])} {cause}") from None
    component = target(**arguments)
    require_contract(group, component, contract)
    return component


def require_contract(group: str, component: object, contract: type) -> None:
    if isinstance(component, type) or not isinstance(component, contract):
        raise InputError(
            f"{group} is {component!r}. Give an option's name, or an instance of a subclass of {contract.__name__}."
        )


def target_class(group: str, settings: Mapping[str, Any]) -> type:
    path = settings.get("_target_") if isinstance(settings, Mapping) else None
    if not isinstance(path, str) or "." not in path:
        raise InputError(f"The YAML of {group} needs a line such as `_target_: my_module.MyClass`.")
    module_name, _, name = path.rpartition(".")
    try:
        module = import_module(module_name)
    except (ImportError, SyntaxError) as error:
        raise InputError(
            f"Cannot load {path} for {group}: {error}. Correct or install the module, or name its folder "
            "with --config-dir."
        ) from None
    target = getattr(module, name, None)
    if not isinstance(target, type):
        raise InputError(
            f"{getattr(module, '__file__', module_name)} has no class {name}. Correct _target_, or rename your "
            "module if another of that name is installed."
        )
    return target
