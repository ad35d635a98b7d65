"""From Numba's typed code to LLVM's, with short cuts for the steps that loops are made of."""

import operator
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir, lowering

_WORD = llvm.IntType(64)


class Lowering(lowering.Lower):
    def lower_inst(self, inst: Any) -> None:
        if not isinstance(inst, ir.Del):
            super().lower_inst(inst)
        # Only a counted reference has anything to let go of.
        elif self.context.enable_nrt:
            model = self.context.data_model_manager[self.typeof(inst.value)]
            if model.contains_nrt_meminfo():
                self.delvar(inst.value)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        element = self.typeof(value.name).dtype
        loaded = self.context.unpack_value(self.builder, element, address)
        return self.context.cast(self.builder, loaded, element, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        if (address := self._element(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        element = self.typeof(target_var.name).dtype
        value = self._cast_var(value_var, element)
        return self.context.pack_value(self.builder, element, value, address)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        squared = op is operator.pow and self.typeof(expr.rhs.name) == types.IntegerLiteral(2)
        if squared and isinstance(resty, types.Float):
            base = self._cast_var(expr.lhs, resty)  # Numba would compile a function for any power
            return self.builder.fmul(base, base)
        return super().lower_binop(resty, expr, op)

    def _element(self, array: Any, index: Any) -> Any:
        """The address of one number in a contiguous array, or None for any other indexing.

        Numba's general way copies the array's description to the stack for each use.
        """
        kind, indexing, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        several = isinstance(indexing, types.BaseTuple)
        axes = list(indexing) if several else [indexing]
        if not (
            isinstance(kind, types.Array)
            and (kind.layout, kind.aligned, kind.ndim) == ("C", True, len(axes))
            and all(isinstance(axis, types.Integer) for axis in axes)
            and not self.context.enable_boundscheck
        ):
            return None
        fields, described = self.context.data_model_manager[kind], self.loadvar(array.name)
        places, offset = self.loadvar(index.name), None
        places = cgutils.unpack_tuple(builder, places, len(axes)) if several else [places]
        for k, (axis, place) in enumerate(zip(axes, places, strict=True)):
            length = builder.extract_value(described, [fields.get_field_position("shape"), k])
            place = self.context.cast(builder, place, axis, types.intp)
            if axis.signed:
                from_end = builder.icmp_signed("<", place, _WORD(0))
                place = builder.select(from_end, builder.add(place, length), place)
            offset = builder.add(builder.mul(offset, length), place) if k else place
        return builder.gep(fields.get(builder, described, "data"), [offset])
