"""Trainers that build another network than their plans describe."""

from monai.networks.nets import UNet
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from nnunetv2.utilities.get_network_from_plans import get_network_from_plans

from tests.foreign.nnunet_folders import plans_for


class OlderSignature(nnUNetTrainer):
    @staticmethod
    def network(channels, outputs):
        """The planned weights, with another activation."""
        architecture = plans_for(outputs, 16, widths=[8, 8, 8])[0]["configurations"]["3d_fullres"]["architecture"]
        name, options, imported = architecture.values()
        options |= {"nonlin": "torch.nn.GELU", "nonlin_kwargs": {}}
        return get_network_from_plans(name, options, imported, channels, outputs, deep_supervision=False)

    @staticmethod
    def build_network_architecture(name, options, imported, channels, outputs, enable_deep_supervision=True):
        return OlderSignature.network(channels, outputs)


class NewerSignature(OlderSignature):
    @staticmethod
    def build_network_architecture(plans_manager, configuration, channels, outputs, enable_deep_supervision=True):
        return OlderSignature.network(channels, outputs)


class Uncuttable(nnUNetTrainer):
    @staticmethod
    def network(channels, outputs):
        return UNet(3, channels, outputs, (4, 8), (2,), num_res_units=2)

    @staticmethod
    def build_network_architecture(plans_manager, configuration, channels, outputs, enable_deep_supervision=True):
        return Uncuttable.network(channels, outputs)
