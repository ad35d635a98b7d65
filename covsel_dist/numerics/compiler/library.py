"""From LLVM's code to the machine's, with no more passes of the optimiser than pay."""

from typing import Any

from llvmlite import binding
from numba.core import codegen


class Library(codegen.JITCodeLibrary):
    """One function and its callees.

    Numba optimises each function three times, and again in each caller. Where sums may be
    `reordered`, its passes over the module decide their order and so a method's last bits, and they
    stay. Other code gives the same bits however it is optimised, so the caller does that, once.
    """

    def __init__(self, owner: Any, name: str, *, callee: bool, reordered: bool) -> None:
        super().__init__(owner, name)
        self._owner, self._callee, self._reordered = owner, callee, reordered
        self.enable_object_caching()

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._owner._data_layout

    def _optimize_final_module(self) -> None:
        if self._reordered:
            super()._optimize_final_module()
        elif not self._callee:
            tuning = binding.create_pipeline_tuning_options(speed_level=3)
            tuning.loop_vectorization, tuning.slp_vectorization = True, False
            # Our hot loops already take several vectors at a time.
            tuning.loop_unrolling = tuning.loop_interleaving = False
            builder = binding.create_pass_builder(self._owner._tm, tuning)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if self._callee:  # machine code is made only for the caller, which holds a copy of this
            self._finalized = True
            return
        # A named tuple is passed as hundreds of numbers, of which a callee uses few.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        passes = binding.create_new_module_pass_manager()
        passes.add_dead_arg_elimination_pass()
        passes.run(self._final_module, self._owner._pass_builder())
        super()._finalize_final_module()
