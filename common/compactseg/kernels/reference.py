"""The back end made of torch's own operations. It runs on any device, and the others override parts of it."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from compactseg.kernels.back_end import Gradients
from compactseg.kernels.chunks import chunks, in_lanes, lane_count, precise, sum_by_class
from compactseg.kernels.reference_layers import ReferenceLayers
from compactseg.kernels.runs import ClassRuns

_LOG2_E = math.log2(math.e)  # scores are kept in base 2, as exp2 is much faster than exp on a CPU
_FLOOR = -64.0  # probabilities below 2^-64 change no sum, but would turn into slow denormal numbers


class Reference(ReferenceLayers):
    """A `BackEnd` for any device and type."""

    name = "reference"
    notes_per_voxel = 1

    def takes(self, rows: Tensor) -> bool:
        return True

    def softmax(
        self, rows: Tensor, weight: Tensor, bias: Tensor, classes: Tensor, mask: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        matrix = _base_two(weight, bias)
        log_p = torch.empty_like(mask)
        log_total = torch.zeros_like(mask)
        volumes = weight.new_zeros(len(rows), len(weight))
        space = weight.new_empty(0)
        columns = [each.unsqueeze(2) for each in (classes, mask, log_p, log_total)]
        for volume, *sample in zip(volumes, rows, *columns, strict=True):
            for chunk, own, counted, own_log_p, chunk_log_total in in_lanes(max(weight.shape), *sample):
                scores = _product(_extended(chunk, chunk_log_total), matrix, space)
                top = scores.amax(2, keepdim=True)
                own_score = scores.sub_(top).gather(2, own)
                total = scores.clamp_min_(_FLOOR).exp2_().sum(2, keepdim=True)
                volume += torch.bmm((counted / total).mT, scores).sum((0, 1))
                torch.sub(own_score, total.log2_(), out=own_log_p)
                torch.add(top, total, out=chunk_log_total)
        return log_p.div_(_LOG2_E), volumes, log_total.unsqueeze(1)

    def softmax_gradient(
        self,
        rows: Tensor,
        weight: Tensor,
        bias: Tensor,
        classes: Tensor,
        mask: Tensor,
        notes: Tensor,
        grad_log_p: Tensor,
        grad_volumes: Tensor,
    ) -> Gradients:
        matrix = _base_two(weight, bias)
        grad_rows = torch.empty_like(rows)
        masked = not rows.is_cpu or not bool((mask == 1).all())  # asking an accelerator would wait for it
        grad_weight = weight.new_zeros(lane_count(rows, max(weight.shape)), *weight.T.shape)
        grad_bias = weight.new_zeros(len(grad_weight), len(bias))
        space = weight.new_empty(0)
        grad = weight.new_empty(0)
        columns = [each.unsqueeze(2) for each in (classes, mask, notes[:, 0], grad_log_p)]
        for grad_volume, *sample in zip(grad_volumes, rows, grad_rows, *columns, strict=True):
            for chunk, grad_chunk, own, counted, log_total, grad_own in in_lanes(max(weight.shape), *sample):
                lanes = len(chunk)
                features = _extended(chunk, log_total)
                p = _product(features, matrix, space).clamp_(_FLOOR, 0).exp2_()
                # With u = mask * dL/dvolume and g = dL/dlog p, dL/dscore = p (u - p.u - g), plus g at its class.
                torch.mul(p, grad_volume, out=grad.resize_(p.shape))
                if masked:
                    grad.mul_(counted)
                grad.addcmul_(p, grad.sum(2, keepdim=True).add_(grad_own), value=-1).scatter_add_(2, own, grad_own)
                grad_chunk.copy_(torch.bmm(grad, weight.expand(lanes, -1, -1)))
                grad_weight[:lanes].baddbmm_(features[..., : weight.shape[1]].mT, grad)
                grad_bias[:lanes] += grad.sum(1)
        return grad_rows, grad_weight.sum(0).T.contiguous(), grad_bias.sum(0)

    def best_row(self, rows: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        best = torch.empty(len(rows), dtype=torch.long, device=rows.device)
        for start, stop in chunks(rows, len(weight)):
            scores = torch.addmm(bias, rows[start:stop].to(weight.dtype), weight.T)
            vectorised = scores.is_cpu and scores.dtype == torch.float32  # NumPy's argmax is, and torch's is not
            best[start:stop] = torch.from_numpy(scores.numpy().argmax(1)) if vectorised else scores.argmax(1)
        return best

    def bit_sums(self, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor) -> Tensor:
        signed = precise(logits) * F.embedding(classes, signs)
        both = torch.stack([signed.sigmoid(), F.logsigmoid(signed)], 2)
        return sum_by_class(both * mask[..., None, None], classes, len(signs))

    def bit_sums_gradient(self, logits: Tensor, signs: Tensor, classes: Tensor, mask: Tensor, grad: Tensor) -> Tensor:
        sign = F.embedding(classes, signs)
        wrong = (-sign * logits).sigmoid()
        by_p, by_log = (each.gather(1, classes[..., None].expand_as(sign)) for each in grad.unbind(2))
        return (by_log.addcmul_(by_p, 1 - wrong) * wrong * sign * mask[..., None]).to(logits.dtype)

    def path_logits(self, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor) -> Tensor:
        logits = bias[paths].index_select(0, classes)
        for start, stop in chunks(rows, paths.shape[1] * weight.shape[1] // (1 if rows.is_cpu else 2) + 1):
            gathered = F.embedding(paths.index_select(0, classes[start:stop]), weight)
            logits[start:stop] += gathered.mul_(precise(rows[start:stop]).contiguous().unsqueeze(1)).sum(-1)
        return logits

    def path_gradient(
        self, rows: Tensor, weight: Tensor, bias: Tensor, paths: Tensor, classes: Tensor, grad: Tensor
    ) -> Gradients:
        grad_rows = torch.empty_like(rows)
        by_class = weight.new_zeros(*paths.shape, weight.shape[1] + 1)  # the last column is the bias's
        for start, stop in chunks(rows, max(weight.shape[1] // 2, 1)):
            part = grad[start:stop].contiguous()
            nodes = paths.index_select(0, classes[start:stop])
            grad_rows[start:stop] = F.embedding_bag(nodes, weight, mode="sum", per_sample_weights=part)
            features = F.pad(precise(rows[start:stop]), (0, 1), value=1.0).contiguous()
            by_class += ClassRuns(classes[start:stop], len(paths)).outer_sums(features, part)
        by_node = weight.new_zeros(len(weight), by_class.shape[2]).index_add_(
            0, paths.flatten(), by_class.flatten(0, 1)
        )
        return grad_rows, by_node[:, :-1].contiguous(), by_node[:, -1].contiguous()

    def descend(self, rows: Tensor, weight: Tensor, bias: Tensor, depth: int, beam: int) -> Tensor:
        words = torch.empty(len(rows), dtype=torch.long, device=rows.device)
        for start, stop in chunks(rows, beam * rows.shape[1]):
            words[start:stop] = descend_together(precise(rows[start:stop]).contiguous(), weight, bias, depth, beam)
        return words


def _in_two_parts(values: Tensor) -> list[Tensor]:
    """Their sum is the values. A matmul in TF32 or bf16 rounds each part, and so keeps twice the bits."""
    coarse = values.bfloat16().to(values.dtype)
    return [coarse, values - coarse]


def _extended(chunk: Tensor, last: Tensor) -> Tensor:
    """The features, ones and one more value, so that one matmul also adds the bias and subtracts that value."""
    return torch.cat([precise(chunk), last.new_ones(*last.shape[:2], 2), *_in_two_parts(last)], 2)


def _base_two(weight: Tensor, bias: Tensor) -> Tensor:
    """The matrix for `_extended` features, (1, channels + 4, classes)."""
    return torch.cat([weight.T * _LOG2_E, *_in_two_parts(bias[None] * _LOG2_E), -bias.new_ones(2, len(bias))])[None]


def _product(features: Tensor, matrix: Tensor, space: Tensor) -> Tensor:
    """A chunk's scores, in memory that all chunks share. Fresh memory for each one would leave the cache."""
    return torch.bmm(
        features, matrix.expand(len(features), -1, -1), out=space.resize_(*features.shape[:2], matrix.shape[2])
    )


def descend_together(rows: Tensor, weight: Tensor, bias: Tensor, depth: int, beam: int) -> Tensor:
    """`kernels.bits.descend` for all rows at once, in a form that can be scripted and exported."""
    log_p = torch.zeros_like(rows[:, :1])
    nodes = log_p.long()
    for _ in range(depth):
        logits = (F.embedding(nodes, weight) * rows.unsqueeze(1)).sum(2) + bias[nodes]
        if beam == 1:
            nodes = 2 * nodes + 1 + (logits > 0).long()
        else:
            left = log_p - F.softplus(logits)
            right = log_p - F.softplus(-logits)
            log_p, kept = torch.cat([left, right], 1).topk(min(beam, 2 * nodes.shape[1]), 1)
            nodes = torch.cat([2 * nodes + 1, 2 * nodes + 2], 1).gather(1, kept)
    return nodes[:, 0] + 1 - (1 << depth)
