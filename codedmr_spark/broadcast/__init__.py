"""Large broadcasts, which travel once by multicast or once into each zone, and then lie where Spark looks for them."""
