"""Call a compiled kernel from other numba code by name, as one calls a shared library.

An ordinary call copies the kernel's code into the caller, to be optimised and assembled again.
A PyMC graph nests several such callers, and nutpie never caches the outermost, so every
``sample`` would spend most of a minute on code that is already compiled.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from seqzoo.exceptions import warn_once
from seqzoo.kernels.compiling import require_jit, source_digest


def by_name(kernel: Any, argument_types: Sequence[types.Type]) -> tuple[Any, str]:
    """Compile a kernel, and give a numba function that calls it on a tuple of arguments.

    Also gives the symbol, which changes with the kernel's source and so serves as a cache key.
    Cached callers find the kernel again once this has run in their process.
    """
    require_jit()
    kinds = tuple(argument_types)
    kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    result_type = compiled.signature.return_type
    identity = f"{source_digest(kernel.__module__)} {kinds}"
    symbol = f"seqzoo_{kernel.__name__}_{hashlib.sha256(identity.encode()).hexdigest()}"
    try:
        address = compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name)
    except AttributeError:
        warn_once(
            f"numba {numba.__version__} does not show seqzoo where a compiled kernel is, so PyMC "
            "models take longer to compile. Results differ only by rounding. Upgrade seqzoo, or "
            "install an earlier numba."
        )
        return numba.njit(lambda arguments: kernel(*arguments)), f"copy of {symbol}"
    llvm.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention = context.call_conv
        function_type = convention.get_function_type(result_type, kinds)
        function = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        arguments = cgutils.unpack_tuple(builder, values[0])
        status, result = convention.call_function(builder, function, result_type, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(_typing: Any, _arguments: Any) -> Any:
        return result_type(types.Tuple(kinds)), generate

    return call, symbol
