"""Networks that end in features: our U-Net, any other one cut before its last layer, and the `Segmenter`."""
