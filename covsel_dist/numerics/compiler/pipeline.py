"""Numba's compiler, less the work that our loops do not need.

Left alone, Numba treats every function as one that Python may call: it writes two wrappers and
machine code for it, counts references to its arrays, and compiles each `np.empty` as a function
of its own. That is half of its time here. The arithmetic is unchanged, so the answers are the same
to the bit.
"""

import functools
import gc
import inspect
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import (
    compiler,
    compiler_machinery,
    registry,
    typed_passes,
    untyped_passes,
)
from numba.core.compiler_lock import global_compiler_lock

from covsel_dist.numerics import vectors
from covsel_dist.numerics.compiler import instructions
from covsel_dist.numerics.compiler.cache import Cache
from covsel_dist.numerics.compiler.library import Library
from covsel_dist.numerics.compiler.lowering import Lowering
from covsel_dist.numerics.jit import Compiled

# Numba's annotations leave out much of what these offer.
_Dispatcher: Any = registry.CPUDispatcher
_register_pass: Any = compiler_machinery.register_pass


def dispatcher(compiled: Compiled) -> Any:
    """What Python calls."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return compiled.py_func
    return _Entry(compiled.py_func, targetoptions=_options(compiled), pipeline_class=_Compiler)


def prepare() -> None:
    """Load all that Numba knows how to compile, as it would for the first function."""
    registry.cpu_target.typing_context.refresh()
    registry.cpu_target.target_context.refresh()


@functools.cache
def _callee(compiled: Compiled) -> Any:
    options = _options(compiled) | {"no_cpython_wrapper": True}
    return _Callee(compiled.py_func, targetoptions=options, pipeline_class=_Compiler)


def _options(compiled: Compiled) -> dict[str, Any]:
    return compiled.targetoptions | {"nopython": True, "no_cfunc_wrapper": True}


class _Entry(_Dispatcher):
    """A function as Python sees it."""

    def compile(self, signature: Any) -> Any:
        args = tuple(signature)
        # A study's time limit does not run while this lock is held, so it covers the waiting too.
        with global_compiler_lock, self._compiling_counter:
            if args not in self.overloads:
                anew = functools.partial(self._compiler.compile, args, None)
                self.add_overload(Cache(self.py_func).fetch(args, self.targetctx, anew))
            return self.overloads[args].entry_point


class _Callee(_Dispatcher):
    """A function as other compiled functions see it: code for them to take in, and no more."""

    def get_call_template(self, args: Any, keywords: Any) -> Any:
        # Otherwise each constant argument would get a copy of the function.
        return super().get_call_template([types.unliteral(one) for one in args], keywords)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result
        self.targetctx.insert_user_function(result.fndesc, result.fndesc, [result.library])

    def get_overload(self, args: Any) -> Any:
        return self.overloads[tuple(args)].fndesc


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state: Any = self.state
        state.typingctx = _Typing(state.typingctx)
        state.flags.no_compile = callee = state.flags.no_cpython_wrapper
        state.library = Library(
            state.targetctx.codegen(),
            state.func_id.func_qualname,
            callee=callee,
            reordered=bool(state.flags.fastmath),
        )
        [passes] = super().define_pipelines()
        passes.add_pass_after(_SkipCounting, typed_passes.IRLegalization)
        skipped: set[Any] = {typed_passes.NopythonRewrites}  # it fuses arithmetic on whole arrays
        if not any(map(inspect.iscode, state.func_id.code.co_consts)):
            skipped.add(untyped_passes.InlineClosureLikes)
        passes.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, about)
            for step, about in passes.passes
            if step not in skipped
        ]
        passes.finalize()
        return [passes]

    def compile_extra(self, function: Any) -> Any:
        # The compiler makes millions of small objects, which the collector would visit many times.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _Typing:
    """Numba's typing of one function, with answers remembered: it asks for each many times."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._calls: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        key = function, tuple(args), tuple(dict(keywords).items())
        if key not in self._calls:
            self._calls[key] = self._context.resolve_function_type(function, args, keywords)
        return self._calls[key]

    def resolve_value_type(self, value: Any) -> Any:
        if isinstance(value, Compiled):
            value = _callee(value)
        elif getattr(value, "__module__", None) == vectors.__name__:
            value = getattr(instructions, value.__name__)
        elif value is min or value is max:
            value = instructions.BUILT_IN[value]
        elif value is int:  # one instruction, where Numba would compile a function
            value = np.int64
        return self._context.resolve_value_type(value)

    def resolve_getattr(self, owner: Any, name: str) -> Any:
        if isinstance(owner, types.Module):
            member = getattr(owner.pymod, name, None)
            if isinstance(member, Compiled):
                return self.resolve_value_type(member)
            if member is np.empty or member is np.zeros:
                return self.resolve_value_type(getattr(instructions, name))
        return self._context.resolve_getattr(owner, name)


@_register_pass(mutates_CFG=False, analysis_only=True)
class _SkipCounting(compiler_machinery.AnalysisPass):
    """A function that only looks into its caller's arrays need not count references to them."""

    _name = "covsel_skip_counting"

    def __init__(self) -> None:
        compiler_machinery.AnalysisPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        models = state.targetctx.data_model_manager
        results = [state.return_type]
        for expression, signature in state.calltypes.items():
            if signature and not _is_view(getattr(expression, "op", ""), signature.args):
                results.append(signature.return_type)
        if not any(models[result].contains_nrt_meminfo() for result in results):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
            vars(state.targetctx).pop("nrt", None)
        return False


@_register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):
    _name = "covsel_lowering"
    lowering_class = Lowering


def _is_view(operation: str, args: Any) -> bool:
    if operation in ("getitem", "static_getitem"):
        index: Any = args[1] if isinstance(args[1], types.BaseTuple) else [args[1]]
        return all(isinstance(one, types.Integer | types.SliceType) for one in index)
    return operation in ("getiter", "iternext")
