"""One window's forward pass against ONNX Runtime and OpenVINO, in fp32, with the same threads and a warm allocator."""

from operator import itemgetter

import numpy as np
import torch

import compactseg as cs
from benchmarks.meter import WARM, fresh, measure
from benchmarks.tables import against_peers, agree, show
from compactseg.kernels.devices import place
from compactseg.kernels.pages import reused_memory

NETWORKS = {"the brain model's": [16, 32, 64, 96, 128], "nnU-Net's": [32, 64, 128, 256, 320]}
ENGINES = ("compactseg", "ONNX Runtime", "OpenVINO")
ROUNDS = 3  # the sides take turns, as a shared machine is slower for seconds at a time


def _network(name):
    torch.manual_seed(0)
    filters = NETWORKS[name]
    backbone = cs.FeatureUNet(1, filters=filters, strides=[[1] * 3] + [[2] * 3] * 4, kernels=[[3] * 3] * 5)
    head = cs.OneHotHead(filters[0], cs.OneHotCodebook(2))
    return cs.Segmenter(backbone, head, cs.ArgmaxDecoder(head)).eval(), torch.randn(1, 1, 96, 96, 96)


def export(name, path):
    network, image = _network(name)
    torch.onnx.export(network, (image,), path, input_names=["image"], external_data=False)


def _runner(side, network, path):
    threads = torch.get_num_threads()
    if side == "compactseg":
        place(network, "cpu")
        return lambda image: network.features(torch.from_numpy(image)).numpy()
    if side == "ONNX Runtime":
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = threads
        session = onnxruntime.InferenceSession(path, options)
        return lambda image: session.run(None, {"image": image})[0]
    import openvino

    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": threads, "PERFORMANCE_HINT": "LATENCY"}
    request = openvino.Core().compile_model(path, "CPU", settings).create_infer_request()
    return lambda image: request.infer(image, share_inputs=True, share_outputs=True)[0]


@torch.no_grad()
def side(name, engine, path):
    network, image = _network(name)
    run = _runner(engine, network, path)
    with reused_memory():  # as in the inferer. The other two keep their buffers too
        return measure(lambda: np.abs(run(image.numpy())[..., ::9, ::9, ::9]).mean().item(), 8)


def _round(name, path, python):
    results = {engine: fresh("forward.side", name, engine, path, python=python, env=WARM) for engine in ENGINES}
    for result in results.values():
        agree(result, results["compactseg"])
    return results


def forward(args):
    path = str(args.scratch / "model.onnx")
    for name in NETWORKS:
        fresh("forward.export", name, path)
        rounds = [_round(name, path, args.peer_python) for _ in range(ROUNDS)]
        best = {engine: min((each[engine] for each in rounds), key=itemgetter("seconds")) for engine in ENGINES}
        notes = [f"- Round {number}: {against_peers(each)}" for number, each in enumerate(rounds, 1)]
        show(f"One window of 96^3 through {name} network", best, against_peers(best), *notes)
