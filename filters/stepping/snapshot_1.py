"""Format 1 of a stored track, which release 0.1.0 wrote. It must never change.

Its numbers lie as in format 2, but its header has only each array's shape. This gives them the
names that their places stood for.
"""

from typing import Any

from zakai.filters.model.description import Model

MAGIC = b"ZKS1"


def upgraded(header: Any, model: Model) -> dict[str, Any]:
    """The header that format 2 would have."""
    channels, inputs = len(model.channels), len(model.inputs)
    segments = (
        f"start lead lag marks span_doubt exposure values:{channels} extents:{channels} "
        f"notes:{channels} inputs:{inputs} inputs_after:{inputs}"
    )

    def state(clock: Any, belief: Any, fit: Any, spans: Any) -> dict[str, Any]:
        return {
            "clock": [1, f"origin now rows_seen since:{channels} inputs:{inputs}"],
            "belief": _belief(len(model.states), *belief),
            "fit": [fit[0], "number sum squares recent_seen recent_expected waiting alarm"],
            "open_spans": [
                {
                    "row": row,
                    "channels": opened,
                    "belief": _belief(len(model.states), *held),
                    "segments": [count, segments],
                }
                for row, opened, held, (count, _) in spans
            ],
        }

    return {
        "t0": header["t0"],
        "lateness": header["lateness"],
        "state": header["state"] and state(*header["state"]),
        "recent": [
            {
                "state": state(*held),
                "rows": [[count, "t"], [count, f"values:{width}"], [count, "tag"]],
            }
            for held, _, (count, width), _ in header["anchors"]
        ],
    }


def _belief(dims: int, layout: Any, shape: list[int]) -> dict[str, Any]:
    named = dict(zip(("method", "size", "axes", "substeps", "order", "swept"), layout, strict=True))
    named["axes"] = [
        dict(zip(("family", "lower", "upper", "size"), axis, strict=True)) for axis in named["axes"]
    ]
    size, rest = named["size"], shape[0] - 5
    fields = "log_likelihood causes rejections review_clock unmended "
    if named["method"] == "particle":
        fields += f"draws doubt:{dims**2} weights:{size} points:{dims * size} families:{size}"
    elif named["method"] == "adaptive":
        fields += f"mean:{dims} root:{dims**2} doubt:{dims**2} series:{rest - dims - 2 * dims**2}"
    else:
        nodes = size**dims
        fields += f"owed limit unchecked density:{nodes} error:{nodes}"
        if block := rest - 3 - 2 * nodes:
            fields += f" block_position block_integrals:{block - 1 - nodes} block_start:{nodes}"
    return {"layout": named, "vector": [1, fields]}
