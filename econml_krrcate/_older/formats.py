"""Saved trees of formats 1 to 3, rewritten as format 4's.

Those formats kept each kind of study in a way of its own. Records that have only gained fields need
nothing here, as their defaults are the earlier behaviour.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

TAG_KEY = "__record__"
_GONE: dict[Any, tuple[str, ...]] = {
    "score": ("warp", "slopes", "levels", "trees", "missed"),
    "dose_estimates": ("squares",),
}


def within(function: Callable[[Any], Any], value: Any) -> Any:
    """A new list, tuple or dict, with the function of each item; anything else as it is."""
    if type(value) is dict:
        return {key: function(item) for key, item in value.items()}
    return type(value)(map(function, value)) if type(value) in (list, tuple) else value


def _record(tag: str, **fields: Any) -> dict[str, Any]:
    return {TAG_KEY: tag} | fields


def _offer(saved: dict[str, Any]) -> dict[str, Any]:
    learners = [saved[name] for name in ("intention", "uptake", "third")]
    intention, uptake, third = (_record("arms", fit=own["fit"]) for own in learners)
    return _record(
        "offer",
        fit=intention["fit"],
        uptake=uptake,
        third=third,
        settings=[own["params"] for own in learners[:2]],
        taken=_record("taken", **saved["taken"]),
        late=_record("ratio", **saved["late"]),
        remainder=_record("offer_remainder", **saved["remainder"]),
        unseen=saved["curve"][0],
        bound=saved["curve"][1],
        weight_sizes=saved["weight_sizes"],
        warnings=saved["doubts"],
    )


def _renewed(value: Any) -> Any:
    """The tree without the fields that have gone. A score with no surface is one of trees."""
    if type(value := within(_renewed, value)) is not dict:
        return value
    tag = "tree_score" if value.get(TAG_KEY) == "score" and not value.get("surface") else None
    gone = _GONE.get(tag or value.get(TAG_KEY), ())
    kept = {key: own for key, own in value.items() if key not in gone}
    return kept | {TAG_KEY: tag} if tag else kept


def upgraded(state: dict[str, Any]) -> dict[str, Any] | None:
    """The tree of the fitted study, if there is one."""
    if (state := _renewed(state)).get("late"):
        return _offer(state["late"])
    if not (fit := state["fit"]):
        return None
    if "t_is_column" not in state:
        return _record("arms", fit=fit)
    fit = fit | {TAG_KEY: "fit", "replicas": [], "bootstrap_type": ""}
    return _record("dose_study", fit=fit, t_is_column=state["t_is_column"])
