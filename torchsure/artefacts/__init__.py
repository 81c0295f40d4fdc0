"""What a sensor adds that is no noise, and is taken out on request: stripes and spikes."""
