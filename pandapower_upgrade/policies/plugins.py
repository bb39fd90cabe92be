"""From what a user passes as `policy` to checked plugins."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Iterator
from importlib.metadata import entry_points
from typing import Any

import pluggy
from pandapower import pandapowerNet

from pandapower_upgrade.errors import SolverError, UpgradeError, bad_argument
from pandapower_upgrade.policies import hookspecs
from pandapower_upgrade.tables.elements import suggestion

BUILT_IN = {
    "power_flow": "power_flow",
    "controllers": "controllers",
    "curtailment": "curtailment:Curtailment",
    "opf": "optimal:OptimalPowerFlow",
    "soft_opf": "optimal:SoftOptimalPowerFlow",
    "none": "optimal:RelaxationAlone",
}
HOOKS = [name for name in vars(hookspecs) if name.startswith("upgrade_")]


class _Function:
    """A policy that is one function on a net."""

    def __init__(self, function: Callable[[pandapowerNet], Any]) -> None:
        self.function = function

    @hookspecs.hookimpl
    def upgrade_operate(self, net: pandapowerNet) -> Any:
        return self.function(net)


class Plugins:
    """One plugin that operates the grid, and any number that suggest plans."""

    def __init__(self, policy: Any) -> None:
        self.given = list(policy) if isinstance(policy, list | tuple) else [policy]
        self._manager = manager = pluggy.PluginManager(hookspecs.PROJECT)
        manager.add_hookspecs(hookspecs)
        for plugin in self.given:
            self._register(*_find(plugin))
        if not manager.hook.upgrade_operate.get_hookimpls():
            self._register(*_find("power_flow"))
        operators = [implementation.plugin_name for implementation in manager.hook.upgrade_operate.get_hookimpls()]
        for hook in ("upgrade_declare", "upgrade_prepare", "upgrade_modes"):
            operators += [
                i.plugin_name for i in getattr(manager.hook, hook).get_hookimpls() if i.plugin_name not in operators
            ]
        if len(operators) > 1:
            raise bad_argument("policy", f"{' and '.join(operators)} each describe the operation", "Keep one of them")
        self.name: str = operators[0]
        # A trait of the built-in policies: they keep converters and FACTS within their ratings, as runpp does not.
        self.models_devices: bool = getattr(manager.get_plugin(self.name), "_models_devices", False)
        home = getattr(inspect.getmodule(manager.get_plugin(self.name)), "__name__", "")
        self.ignores_controllers = home in (f"{__package__}.{own}" for own in ("power_flow", "curtailment", "optimal"))

    def __reduce__(self) -> tuple:
        return Plugins, (self.given,)

    def has(self, hook: str) -> bool:
        return bool(getattr(self._manager.hook, hook).get_hookimpls())

    def call(self, hook: str, passes: tuple[type[Exception], ...] = (), **arguments: Any) -> Any:
        """Call a hook. A crash is reported with the plugin's name; the errors in `passes` are raised as they are."""
        caller = getattr(self._manager.hook, hook)
        try:
            result = caller(**arguments)  # a generator runs, and may crash, only when it is read
            if hook == "upgrade_suggest":
                return [list(map(list, plans)) for plans in result]
            return list(result) if isinstance(result, Iterator) else result
        except Exception as error:
            if isinstance(error, (UpgradeError, *passes)):
                raise
            names = " or ".join(repr(implementation.plugin_name) for implementation in caller.get_hookimpls())
            raise SolverError(f"The plugin {names} crashed in {hook}: {type(error).__name__}: {error}") from error

    def _register(self, name: str, plugin: Any) -> None:
        try:
            self._manager.register(plugin, name)
        except (pluggy.PluginValidationError, ValueError) as error:
            raise bad_argument(
                "policy", f"the plugin {name!r} is not valid: {error}", "See the docs on policies"
            ) from error
        marked = [caller.name for caller in self._manager.get_hookcallers(plugin) or []]
        for hook in marked:
            if hook not in HOOKS:
                raise bad_argument(
                    "policy", f"the plugin {name!r} has the unknown hook {hook}", suggestion(hook, HOOKS)
                )
        unmarked = [hook for hook in HOOKS if hasattr(plugin, hook) and hook not in marked]
        if unmarked or not marked:
            problem = f"the plugin {name!r} has {'an unmarked ' + unmarked[0] if unmarked else 'no hook'}"
            raise bad_argument("policy", problem, "Mark each hook with @pp.upgrade.hookimpl")


def _find(given: Any) -> tuple[str, Any]:
    name = None
    if isinstance(given, str):
        name, given = given, _by_name(given)
    if inspect.isclass(given):
        try:
            given = given()
        except TypeError as error:
            raise bad_argument("policy", f"the class cannot be called ({error})", "Pass an instance") from error
    if name is None:
        described = type(given).__str__ is not object.__str__ and not inspect.ismodule(given)
        name = str(given) if described else getattr(given, "__name__", type(given).__name__)
        if name in BUILT_IN:  # a plan records the name, which must not lead to another policy
            name = f"{getattr(given, '__module__', 'own')}.{name}"
    is_function = callable(given) and not any(attribute.startswith("upgrade_") for attribute in dir(given))
    return name, _Function(given) if is_function else given


def _by_name(name: str) -> Any:
    if name in BUILT_IN:
        module, _, attribute = BUILT_IN[name].partition(":")
        found = importlib.import_module(f"pandapower_upgrade.policies.{module}")
        return getattr(found, attribute) if attribute else found
    installed = {point.name: point for point in entry_points(group=hookspecs.PROJECT)}
    if name not in installed:
        raise bad_argument("policy", f"{name!r} is unknown", suggestion(name, [*BUILT_IN, *installed]))
    try:
        return installed[name].load()
    except Exception as error:
        raise SolverError(f"The plugin {name!r} could not be loaded: {type(error).__name__}: {error}") from error
