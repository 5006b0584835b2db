"""Give LLVM fewer instructions for the same loops.

numba copies an array's whole description through memory at each `a[i]`, and leaves LLVM to tidy
up. Kernels do little else than index, so that would be most of what LLVM has to read.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.lowering import Lower
from numba.np.arrayobj import load_item, store_item

ITEMS, ITEM_SIZE, DATA, SHAPE, STRIDES = range(2, 7)  # among the fields of an array


class DirectLowering(Lower):
    """Handles whole-number indexes of contiguous arrays. All else is left to numba."""

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if not self._is_direct(value, index):
            return super().lower_getitem(resty, expr, value, index, signature)
        kind, pointer, found = self.typeof(value.name), self._pointer(value, index), signature
        if isinstance(found.return_type, types.Array):
            item = self._view(self.loadvar(value.name), kind.ndim, found.return_type, pointer)
        else:
            item = load_item(self.context, self.builder, kind, pointer)
        return self.context.cast(self.builder, item, found.return_type, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        kind = self.typeof(target.name)
        if not self._is_direct(target, index) or len(self._kinds(index)) < kind.ndim:
            return super().lower_setitem(target, index, value, signature)
        item = self.loadvar(value.name)
        item = self.context.cast(self.builder, item, self.typeof(value.name), kind.dtype)
        return store_item(self.context, self.builder, kind, item, self._pointer(target, index))

    def _kinds(self, index: Any) -> list[Any]:
        kind: Any = self.typeof(index.name)
        return [*getattr(kind, "types", [kind])]

    def _is_direct(self, array: Any, index: Any) -> bool:
        kind = self.typeof(array.name)
        contiguous = isinstance(kind, types.Array) and kind.layout == "C"
        whole = all(isinstance(each, types.Integer) for each in self._kinds(index))
        return contiguous and whole and not self.context.enable_boundscheck

    def _pointer(self, array: Any, index: Any) -> Any:
        """Find the first item that an index selects. A negative one counts from the end."""
        build, fields, given = self.builder, self.loadvar(array.name), self.loadvar(index.name)
        kinds, offset = self._kinds(index), None
        several = isinstance(self.typeof(index.name), types.BaseTuple)
        for axis in range(self.typeof(array.name).ndim):
            length = build.extract_value(fields, [SHAPE, axis])
            offset = build.mul(offset, length) if axis else None
            if axis < len(kinds):
                place = build.extract_value(given, axis) if several else given
                place = self.context.cast(build, place, kinds[axis], types.intp)
                if kinds[axis].signed and getattr(kinds[axis], "literal_value", -1) < 0:
                    negative = build.icmp_signed("<", place, place.type(0))
                    place = build.select(negative, build.add(place, length), place)
                offset = build.add(offset, place) if axis else place
        return build.gep(build.extract_value(fields, DATA), [offset])

    def _view(self, fields: Any, ndim: int, kind: Any, pointer: Any) -> Any:
        """Describe the last axes of an array, from one of its items."""
        build, view = self.builder, ir.Constant(self.context.get_value_type(kind), None)
        view, items = build.insert_value(view, pointer, DATA), None
        view = build.insert_value(view, build.extract_value(fields, ITEM_SIZE), ITEM_SIZE)
        for axis in range(kind.ndim):
            length, stride = (
                build.extract_value(fields, [part, ndim - kind.ndim + axis])
                for part in (SHAPE, STRIDES)
            )
            view = build.insert_value(view, length, [SHAPE, axis])
            view = build.insert_value(view, stride, [STRIDES, axis])
            items = build.mul(items, length) if axis else length
        return build.insert_value(view, items, ITEMS)
