"""The numba runtime: compiling and caching, threads, SIMD vectors and the matrix product."""
