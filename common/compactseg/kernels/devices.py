"""Where and in which precision the network runs."""

from __future__ import annotations

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from compactseg.errors import InputError
from compactseg.kernels.native_library import libraries


def default_device() -> torch.device:
    """This process's NVIDIA GPU, or else an Apple GPU that passes its trial, or else the CPU."""
    if torch.cuda.is_available():
        return torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
    if torch.backends.mps.is_available() and "LOCAL_RANK" not in os.environ:  # ranks can't sum on it
        from compactseg.kernels.self_test import outruns_cpu

        return torch.device("mps" if outruns_cpu(torch.device("mps")) else "cpu")
    return torch.device("cpu")


def checked_device(device: object) -> torch.device:
    """The device that the user named, if this machine has it. None stands for the default."""
    found = absent_device(device)
    try:
        if found.type == "cuda" and found.index is None:
            found = torch.device("cuda", default_device().index or 0)
        probe = torch.ones(2, device=found) + 1  # a torch without kernels for this card fails only when it needs one
        if found.type == "cuda":
            probe.sum().item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {device} can't be used: {str(error).splitlines()[0][:120]}") from None
    return found


def absent_device(device: object) -> torch.device:
    """A device to plan for, which this machine needn't have."""
    try:
        return default_device() if device is None else torch.device(str(device))
    except RuntimeError as error:
        raise InputError(f"--device {device} can't be used: {str(error).splitlines()[0][:120]}") from None


def made_current(device: torch.device) -> AbstractContextManager:
    """Triton launches its kernels on the current GPU, wherever their tensors are."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _cpu_has(feature: str) -> bool:
    return hasattr(torch.cpu, "get_capabilities") and bool(torch.cpu.get_capabilities().get(feature))


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware computes in bf16. Emulating it is slower than fp32. A GPU that isn't here is taken to."""
    if device.type == "cuda":
        return not torch.cuda.is_available() or torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and (_cpu_has("avx512_bf16") or _cpu_has("amx_bf16"))


def amp_pays_off(device: object) -> bool:
    """Our fp32 convolutions outrun the bf16 of AVX-512. With AMX, bf16 is the faster."""
    return not str(device).startswith("cpu") or _cpu_has("amx_bf16") or not libraries()


def precision(device: torch.device, amp: bool) -> torch.dtype:
    """With `amp`, bf16 where the hardware has it, and fp16 on an older GPU with tensor cores. Else fp32."""
    if amp and has_bfloat16(device):
        return torch.bfloat16
    half = amp and device.type == "cuda" and torch.cuda.get_device_capability(device) >= (7, 0)
    return torch.float16 if half else torch.float32


def autocast(device: torch.device, enabled: bool) -> AbstractContextManager:
    """Run the block in `precision`."""
    return autocast_to(device, precision(device, enabled))


def _has_autocast(device: torch.device) -> bool:
    """The usual devices aren't asked, as the compiler of torch 2.11 would break its graph there."""
    return device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)


def autocast_type(tensor: torch.Tensor) -> torch.dtype | None:
    """The type that autocast gives this input of a convolution, if it casts it."""
    kind = tensor.device.type
    casts = _has_autocast(tensor.device) and torch.is_autocast_enabled(kind) and tensor.dtype != torch.float64
    return torch.get_autocast_dtype(kind) if casts else None


def autocast_to(device: torch.device, dtype: torch.dtype) -> AbstractContextManager:
    if not _has_autocast(device):
        return nullcontext()
    return torch.autocast(device.type, enabled=False) if dtype == torch.float32 else torch.autocast(device.type, dtype)


def memory_format(device: torch.device) -> torch.memory_format:
    """Channels last, which the CPU kernels and cuDNN's tensor cores read. Other devices keep torch's default."""
    return torch.channels_last_3d if device.type in ("cpu", "cuda") else torch.contiguous_format


def sent(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """The tensor on the device, without a wait. An Apple GPU must be waited for, as it would read the source later."""
    return tensor.to(device, non_blocking=device.type != "mps")


def place(network: torch.nn.Module, device: object) -> torch.nn.Module:
    """Move a network to the device, with its 3D kernels in the memory format that is faster there."""
    target = checked_device(device)
    network.to(target)
    # On a GPU, these norms would copy every tensor out of channels-last, and the next convolution back.
    copies = any(isinstance(each, torch.nn.GroupNorm | torch.nn.InstanceNorm3d) for each in network.modules())
    layout = torch.contiguous_format if copies and target.type != "cpu" else memory_format(target)
    for tensor in (*network.parameters(), *network.buffers()):
        if tensor.dim() == 5:
            tensor.data = tensor.data.to(memory_format=layout)
    return network


@contextmanager
def tuned(device: torch.device) -> Iterator[None]:
    """Work on this device inside the block. cuDNN times its algorithms, which pays as all patches have one size."""
    before = torch.backends.cudnn.benchmark
    torch.backends.cudnn.benchmark = before or (device.type == "cuda" and not torch.backends.cudnn.deterministic)
    try:
        with made_current(device):
            yield
    finally:
        torch.backends.cudnn.benchmark = before


@contextmanager
def limited(device: torch.device, limit: float) -> Iterator[None]:
    """Inside the block, torch takes at most so many bytes of a card. cuDNN's trials would take all that is free."""
    if device.type != "cuda":
        yield
        return
    before = torch.cuda.get_per_process_memory_fraction(device)
    share = limit / torch.cuda.get_device_properties(device).total_memory
    torch.cuda.set_per_process_memory_fraction(min(before, share), device)
    try:
        yield
    finally:
        torch.cuda.set_per_process_memory_fraction(before, device)


def keep_freed_memory() -> None:
    """Make glibc reuse freed tensors. It would hand them back to the system, and fault them in again at each step.

    This lasts as long as the process, so it is for the command line alone.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold = -1
        mmap_threshold = -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**30)
        mallopt(mmap_threshold, 2**25)  # its limit


def return_freed_memory() -> None:
    """Make glibc hand back the freed tensors of up to 32 MiB, which it would keep beside the larger ones."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def own_random_state(seed: int | None = None) -> Iterator[None]:
    """Leave the caller's random state as it is, whatever the block draws."""
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices=gpus):
        if seed is not None:
            torch.manual_seed(seed)
        yield
