"""What this processor can run."""

cdef extern from *:
    """
    #if defined(_M_X64) && defined(_MSC_VER)
    #include <intrin.h>
    #define READ_CPUID(leaf, r) __cpuidex((int *) r, leaf, 0)
    #define READ_SAVED_STATE(state) state = (unsigned) _xgetbv(0)
    #elif defined(__x86_64__)
    #include <cpuid.h>
    #define READ_CPUID(leaf, r) __cpuid_count(leaf, 0, r[0], r[1], r[2], r[3])
    #define READ_SAVED_STATE(state) __asm__ volatile("xgetbv" : "=a"(state) : "c"(0) : "edx")
    #endif

    static int runs_x86_64_v3(void) {
    #ifdef READ_CPUID
        /* FMA, MOVBE, OSXSAVE, AVX and F16C; then BMI1, AVX2 and BMI2. */
        const unsigned basic = 1u << 12 | 1u << 22 | 1u << 27 | 1u << 28 | 1u << 29;
        const unsigned extended = 1u << 3 | 1u << 5 | 1u << 8;
        unsigned r[4], state;
        READ_CPUID(0, r);
        if (r[0] < 7) return 0;
        READ_CPUID(1, r);
        if ((r[2] & basic) != basic) return 0;
        READ_SAVED_STATE(state);  /* the system must save the wide registers too */
        READ_CPUID(7, r);
        return (state & 6) == 6 && (r[1] & extended) == extended;
    #else
        return 0;
    #endif
    }
    """
    bint runs_x86_64_v3()


def has_avx2():
    return runs_x86_64_v3()
