"""Machine code and threads: the compiler, its cache and SIMD vectors."""
