"""From ONNX to an integer graph, a .tflite file and C."""
