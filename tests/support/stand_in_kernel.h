// What CUDA C has built in, for the host's compiler.
#define __global__
#define __device__
#define __noinline__
#define __launch_bounds__(threads)
#define __int_as_float(x) __builtin_bit_cast(float, x)
#define __float_as_int(x) __builtin_bit_cast(int, x)
#define __longlong_as_double(x) __builtin_bit_cast(double, x)
#define __double_as_longlong(x) __builtin_bit_cast(long long, x)
#define __syncwarp() meet(0)
#define __any_sync(mask, flag) any_of(meet(flag))
#define __shfl_xor_sync(mask, own, k) (decltype(own))meet(own)[threadIdx.x ^ k]

extern "C" {
extern __thread struct Index { unsigned x; } blockIdx, threadIdx;
const double* meet(double offered);
float fabsf(float), sqrtf(float), floorf(float), rintf(float), sinf(float), cosf(float);
double fabs(double), sqrt(double), floor(double), rint(double), sin(double), cos(double);
float fmaf(float, float, float);
double fma(double, double, double);
}

static bool any_of(const double* flags) {
    for (int k = 0; k < 32; k++)
        if (flags[k]) return true;
    return false;
}

template <class... Parameters>
struct Call {
    static_assert(((sizeof(Parameters) == 8) && ...), "cuda.core passes an integer in 64 bits");
    static const int count = sizeof...(Parameters);
    Call(void (*)(Parameters...)) {}
    Call(void (*function)(Parameters...), Parameters... arguments) { function(arguments...); }
    // Braces read the words in order.
    void with(void (*function)(Parameters...), long long* words) { Call{function, (Parameters)*words++...}; }
};

#define ENTRY_POINTS \
    extern "C" int count_of_parameters() { return Call(kernel).count; } \
    extern "C" void thread(long long* words) { Call(kernel).with(kernel, words); }
