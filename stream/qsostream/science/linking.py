"""Spares Numba the work that it would repeat at every level of a tree of kernels.

Numba optimises each function and makes machine code for it, and then does both again inside each of its callers.
Here a callee is only lowered, and optimised once inside its entry. Or it is an entry itself, and is called by symbol.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types.functions import BaseFunction
from numba.extending import intrinsic

_IDLE_PASSES = ("inline_closure_likes", "nopython_rewrites")  # no kernel has a closure, or arithmetic on whole arrays
_shared: dict[str, Callable[[], Any]] = {}  # the entry of each kernel that is called by symbol
_definitions: dict[str, Callable[[], Any]] = {}  # by symbol, what defines it
_signatures: dict[tuple[Any, ...], Any] = {}  # by function and types of arguments


@contextlib.contextmanager
def _remembering_signatures() -> Iterator[None]:
    """Numba searches all its templates for each operator, several times over, which is a fifth of its work.

    It holds its compiler's lock throughout, so no one else's code is compiled under this.
    """
    functions: Any = BaseFunction
    search = functions.get_call_type

    def recall(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments)
        if not keywords and key in _signatures:
            return _signatures[key]
        signature = search(function, context, arguments, keywords)
        if not keywords and function.get_impl_key(signature) is function.typing_key:  # no code was compiled for it
            _signatures[key] = signature
        return signature

    functions.get_call_type = recall
    try:
        yield
    finally:
        functions.get_call_type = search


def _define(symbol: str, name: str, argument_types: tuple[Any, ...]) -> Any:
    """Compile a shared kernel or read it from the cache, and return the type of its result."""
    entry = _shared[name]()
    entry.compile(argument_types)
    compiled = entry.overloads[argument_types]
    binding.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    return compiled.signature.return_type


def call_by_symbol(name: str, entry: Callable[[], Any]) -> Any:
    """What a kernel calls in place of a function whose machine code is made, and cached, on its own."""
    _shared[name] = entry

    def call(typing_context: Any, *arguments: Any) -> Any:
        types = tuple(numba.types.unliteral(kind) for kind in arguments)
        symbol = f"{name}.{hashlib.sha256(str(types).encode()).hexdigest()[:16]}"
        _definitions[symbol] = functools.partial(_define, symbol, name, types)
        result_type = _definitions[symbol]()

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            convention, values = context.call_conv, cgutils.unpack_tuple(builder, packed[0])
            callee_type = convention.get_function_type(result_type, types)
            callee = cgutils.get_or_insert_function(builder.module, callee_type, symbol)
            status, result = convention.call_function(builder, callee, result_type, types, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return result_type(numba.types.StarArgTuple.from_types(types)), generate

    return intrinsic(call)


class _EntryLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout  # the passes on the whole module include these


class _NoMachineCode:
    """Stands in for the code generator, where Numba would patch a function's machine code."""

    def set_env(self, name: str, environment: Any) -> None:
        """Only Python objects need an environment, and kernels use none."""


class _CalleeLibrary(_EntryLibrary):
    codegen = _NoMachineCode()

    def _optimize_final_module(self) -> None:
        """The entry does it."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class CalleeCompiler(Compiler):
    library_class: type[_EntryLibrary] = _CalleeLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]


class EntryCompiler(CalleeCompiler):
    library_class = _EntryLibrary

    def compile_extra(self, function: Any) -> Any:
        """Numba runs `reload_init` before it loads this entry from the cache, so the symbols are defined by then."""
        with _remembering_signatures():
            compiled = super().compile_extra(function)
        called = (other.name for other in compiled.library._final_module.functions)
        compiled.reload_init.extend(_definitions[symbol] for symbol in called if symbol in _definitions)
        return compiled
