"""The block Markov chain of Van Werde, Senen-Cerda, Kosmella and Sanders."""
