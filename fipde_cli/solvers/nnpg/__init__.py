"""A perceptron policy trained on simulated costs."""
