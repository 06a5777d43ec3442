"""Where the time of one step of the paper's training goes."""

from torch.profiler import DeviceType, profile

from benchmarks.gpu.bench import Bench
from benchmarks.gpu.step import WAYS, Problem, our_step
from compactseg.kernels.devices import tuned

_SHOWN = 20


def run(bench: Bench) -> None:
    step = our_step(bench, Problem.of(bench), WAYS["plain"])
    with tuned(bench.device):
        step()
        step()
        with profile() as recorded:
            seconds = bench.seconds(step)
    kind = DeviceType.CPU if bench.is_rehearsal else DeviceType.CUDA
    events = [each for each in recorded.key_averages() if each.device_type == kind]
    times = {each: each.self_cpu_time_total if bench.is_rehearsal else each.self_device_time_total for each in events}
    bench.note("step", seconds=seconds, busy_seconds=sum(times.values()) / 1e6, launches=sum(e.count for e in events))
    for number, event in enumerate(sorted(events, key=times.get, reverse=True)[:_SHOWN], 1):
        bench.note(f"{number}. {event.key[:100]}", launches=event.count, milliseconds=times[event] / 1000)
