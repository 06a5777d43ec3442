"""Codebooks: what stands for each class in the network's output. Classes count from 0, the background."""

import torch
from torch import Tensor, nn

from compactseg.errors import InputError

# Hamming(7,4) with the parity bits at positions 1, 2 and 4: a syndrome then spells the position of the wrong bit.
GENERATOR = ((1, 1, 1, 0, 0, 0, 0), (1, 0, 0, 1, 1, 0, 0), (0, 1, 0, 1, 0, 1, 0), (1, 1, 0, 1, 0, 0, 1))
PARITY_CHECK = ((0, 0, 0, 1, 1, 1, 1), (0, 1, 1, 0, 0, 1, 1), (1, 0, 1, 0, 1, 0, 1))


def bits_for(num_classes: int) -> int:
    """ceil(log2(num_classes))."""
    return (num_classes - 1).bit_length()


def place_values(width: int, device: torch.device) -> Tensor:
    """2^(width - 1), ..., 2, 1. Dividing by them stands in for shifts, which can't be exported to ONNX."""
    return 2 ** torch.arange(width - 1, -1, -1, device=device)


def to_bits(numbers: Tensor, width: int) -> Tensor:
    """The binary digits of each number along a new last axis, the most significant first."""
    return numbers.unsqueeze(-1) // place_values(width, numbers.device) % 2


def from_bits(bits: Tensor) -> Tensor:
    """The numbers whose binary digits lie along the last axis, the most significant first."""
    return (bits.long() * place_values(bits.shape[-1], bits.device)).sum(-1)


class Codebook(nn.Module):
    """Base of all codebooks. A subclass keeps its state in buffers or parameters, so that it is saved with the weights.

    Args:
        num_classes: the number of classes, the background included.
        channels: how many numbers stand for each class.
    """

    def __init__(self, num_classes: int, channels: int) -> None:
        super().__init__()
        if num_classes < 2:
            raise InputError(f"num_classes must be at least 2, got {num_classes}")
        self.num_classes = num_classes
        self.channels = channels

    def class_scorer(self) -> tuple[Tensor, Tensor]:
        """Weight (classes, channels) and bias (classes) that turn code channels into class scores."""
        raise NotImplementedError


class OneHotCodebook(Codebook):
    """One channel for each class. It stores nothing: a class is its own index.

    Args:
        num_classes: the number of classes, the background included.
    """

    def __init__(self, num_classes: int) -> None:
        super().__init__(num_classes, num_classes)


class BinaryCodebook(Codebook):
    """ceil(log2 C) bits a class. Class c starts with the word c, until `assign` gives it another.

    Args:
        num_classes: the number of classes, the background included.

    >>> BinaryCodebook(5).codewords()[3].tolist()
    [0, 1, 1]
    """

    words: Tensor

    def __init__(self, num_classes: int) -> None:
        super().__init__(num_classes, bits_for(num_classes))
        self.data_bits = bits_for(num_classes)
        self.register_buffer("words", torch.arange(num_classes))

    def assign(self, words: Tensor) -> None:
        """Give class c the data word `words[c]`, a number below 2 ** data_bits."""
        words = torch.as_tensor(words)
        if words.shape != self.words.shape or len(words.unique()) != self.num_classes:
            raise InputError(f"each of the {self.num_classes} classes needs a word of its own")
        if words.min() < 0 or words.max() >= 1 << self.data_bits or (words != words.long()).any():
            raise InputError(f"words must be whole numbers between 0 and {(1 << self.data_bits) - 1}")
        self.words.copy_(words)

    def codewords(self) -> Tensor:
        """The bits that the network learns for each class, (classes, channels)."""
        return to_bits(self.words, self.data_bits)

    def classes_of(self, words: Tensor) -> Tensor:
        """The class of each data word. A word that no class has goes to the background."""
        table = torch.zeros(1 << self.data_bits, dtype=torch.long, device=words.device)
        return table.scatter(0, self.words, torch.arange(self.num_classes, device=words.device))[words]

    def class_scorer(self) -> tuple[Tensor, Tensor]:
        # A codeword's log-likelihood under independent bits, up to a term that all classes share.
        weight = self.codewords().float() - 0.5
        return weight, torch.zeros_like(weight[:, 0])


class HammingCodebook(BinaryCodebook):
    """The data bits in chunks of 4, padded with leading zeros, and each chunk Hamming(7,4) encoded.

    Args:
        num_classes: the number of classes, the background included.

    >>> HammingCodebook(16).codewords()[0b1011].tolist()
    [0, 1, 1, 0, 0, 1, 1]
    """

    generator: Tensor
    parity_check: Tensor

    def __init__(self, num_classes: int) -> None:
        super().__init__(num_classes)
        self.num_chunks = -(-self.data_bits // 4)
        self.channels = 7 * self.num_chunks
        self.register_buffer("generator", torch.tensor(GENERATOR))
        self.register_buffer("parity_check", torch.tensor(PARITY_CHECK))

    def codewords(self) -> Tensor:
        data = to_bits(self.words, 4 * self.num_chunks).reshape(-1, self.num_chunks, 4)
        return ((data.float() @ self.generator.float()).long() % 2).flatten(1)

    def corrected_words(self, bits: Tensor) -> Tensor:
        """The data word of each row of bits, after flipping the bit that each chunk's syndrome names."""
        chunks = bits.reshape(-1, self.num_chunks, 7)
        wrong_position = from_bits((chunks.float() @ self.parity_check.T.float()).long() % 2)
        data_positions = torch.tensor([3, 5, 6, 7], device=bits.device)
        data = chunks.index_select(2, data_positions - 1) != (wrong_position.unsqueeze(2) == data_positions)
        return from_bits(data.flatten(1))


class LearnedCodebook(Codebook):
    """A learned real codeword and a bias for each class: score = codeword . output + bias.

    Args:
        num_classes: the number of classes, the background included.
        channels: the length of a codeword. The default is 2 ceil(log2 C).
    """

    def __init__(self, num_classes: int, *, channels: int | None = None) -> None:
        if channels is not None and (not isinstance(channels, int) or channels < 1):
            raise InputError(f"channels must be a positive whole number, got {channels!r}")
        super().__init__(num_classes, channels or 2 * bits_for(num_classes))
        self.vectors = nn.Parameter(nn.functional.normalize(torch.randn(num_classes, self.channels)) * 3)
        self.bias = nn.Parameter(torch.zeros(num_classes))

    def class_scorer(self) -> tuple[Tensor, Tensor]:
        return self.vectors, self.bias
