"""How a benchmark shows and compares its sides."""

import numpy as np


def show(title, results, *notes):
    print(f"\n### {title}\n\n| side | seconds | MiB above idle | MiB, whole process |\n|---|---|---|---|")
    for name, result in results.items():
        print(f"| {name} | {result['seconds']:.3f} | {result['mib']:,.0f} | {result['process_mib']:,.0f} |")
    print("", *notes, sep="\n", flush=True)


def against_peers(results):
    ours = results["compactseg"]
    peers = [result for name, result in results.items() if name != "compactseg"]
    faster, smaller = (min(peer[key] for peer in peers) / ours[key] for key in ("seconds", "mib"))
    return f"{faster:.1f}x faster than the fastest peer, and {smaller:.1f}x less memory than the smallest."


def agree(first, second):
    if not np.allclose(first["answer"], second["answer"], rtol=1e-3):
        raise SystemExit(f"the sides disagree: {first['answer']} and {second['answer']}")
