"""Passes a named tuple of arrays to kernels and helpers as one pointer.

Numba passes a tuple as all of its numbers, and an array is about nine. A tuple of tuples of arrays
then makes hundreds of arguments, which are slow to compile and slow to pass.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)


class _Reference(types.Type):
    def __init__(self, whole: Any) -> None:
        self.whole = whole
        super().__init__(name=f"Reference({whole})")

    @property
    def key(self) -> Any:
        return self.whole

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "Reference", (self.whole,)


class _ReferenceModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, manager[kind.whole].get_value_type().as_pointer())


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: Any, name: str) -> Any:
        return dict(zip(kind.whole.fields, kind.whole, strict=True)).get(name)


def _field(context: Any, builder: Any, kind: Any, pointer: Any, name: str) -> Any:
    place = kind.whole.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, place))
    # A tuple never changes, so LLVM need not read a field again after a store to some array.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    if context.enable_nrt:
        context.nrt.incref(builder, kind.whole[place], value)
    return value


def _unbox(kind: Any, python_object: Any, unboxer: Any) -> Any:
    context, builder = unboxer.context, unboxer.builder
    native = unboxer.unbox(kind.whole, python_object)
    pointer = cgutils.alloca_once_value(builder, native.value)

    def release() -> None:
        if native.cleanup is not None:
            native.cleanup()
        if context.enable_nrt:
            context.nrt.decref(builder, kind.whole, builder.load(pointer))

    return NativeValue(pointer, native.is_error, release)


register_model(_Reference)(_ReferenceModel)
infer_getattr(_Fields)
lower_getattr_generic(_Reference)(_field)
unbox(_Reference)(_unbox)


def register(cls: type) -> None:
    """Pass the instances of a NamedTuple class by reference."""
    as_tuple = typeof_impl.dispatch(tuple)
    typeof_impl.register(cls)(lambda value, context: _Reference(as_tuple(value, context)))
