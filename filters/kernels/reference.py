"""Many arrays behind one pointer. Handing each to a kernel at every call costs more than a row."""

from typing import Any, Generic, TypeVar

from numba import types
from numba.experimental import structref

Content = TypeVar("Content")


@structref.register
class _ReferenceType(types.StructRef):  # type: ignore[misc]
    pass


class Reference(structref.StructRefProxy, Generic[Content]):  # type: ignore[misc]
    """Make it, and read its content, inside a kernel."""

    content: Content


structref.define_proxy(Reference, _ReferenceType, ["content"])


def reference_type(content: Any) -> Any:
    return _ReferenceType([("content", content)])
