// The part of NVIDIA's driver that a launch goes through, for two devices that are not there.
#include <ucontext.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>

typedef long long word;
struct Index { unsigned x; };
struct Launch { unsigned grid[3], block[3], shared_bytes; word stream; };

const int WARP = 32, STACK = 1 << 17, NOT_SUPPORTED = 801;
static __thread word context;  // the device plus 1; a new thread has none
static int (*hook)(word kernel, word context, word stream, int blocks, int threads, word** arguments);

extern "C" {
int unloads;
void set_hook(decltype(hook) given) { hook = given; }
word current_context() { return context; }
int set_context(word given) { context = given; return 0; }
}

static int succeed() { return 0; }
static int refuse() { return NOT_SUPPORTED; }
static int version(int* found) { *found = 13990; return 0; }
static int count(int* found) { *found = 2; return 0; }
static int device(int* found, int index) { *found = index; return 0; }
static int retain(word* found, int index) { *found = index + 1; return 0; }
static int get_context(word* found) { *found = context; return 0; }
static int same(word* found, word given) { *found = given; return 0; }
static int unload() { unloads++; return 0; }
static int describe(int, const char** found) { *found = "refused by the stand-in"; return 0; }
static int launch(const Launch* it, word kernel, word** arguments) {
    return hook(kernel, context, it->stream, it->grid[0], it->block[0], arguments);
}

extern "C" int cuGetProcAddress_v2(const char* name, void** found) {
    const struct { const char* name; void* function; } table[] = {
        {"cuInit", (void*)succeed}, {"cuDriverGetVersion", (void*)version},
        {"cuDeviceGetCount", (void*)count}, {"cuDeviceGet", (void*)device},
        {"cuDevicePrimaryCtxRetain", (void*)retain}, {"cuDevicePrimaryCtxRelease", (void*)succeed},
        {"cuCtxGetCurrent", (void*)get_context}, {"cuCtxSetCurrent", (void*)set_context},
        {"cuLibraryLoadData", (void*)same}, {"cuLibraryGetKernel", (void*)same},
        {"cuLibraryUnload", (void*)unload}, {"cuLaunchKernelEx", (void*)launch},
        {"cuGetErrorName", (void*)describe}, {"cuGetErrorString", (void*)describe},
    };
    *found = (void*)refuse;
    for (auto& entry : table)
        if (!strcmp(entry.name, name)) *found = entry.function;
    return 0;
}

// A warp's threads are fibres. Each runs until it meets the others.

extern "C" { __thread Index blockIdx, threadIdx; }
static __thread struct Warp {
    ucontext_t scheduler, threads[WARP];
    char stacks[WARP][STACK];
    double offered[WARP], met[WARP];
    void* places[WARP];  // where each waits; null once it has ended
}* warp;

extern "C" const double* meet(double offered) {
    warp->offered[threadIdx.x] = offered;
    warp->places[threadIdx.x] = __builtin_return_address(0);
    swapcontext(&warp->threads[threadIdx.x], &warp->scheduler);
    return warp->met;
}

static void run_warp(void (*thread)(word*), word* arguments) {
    for (int k = 0; k < WARP; k++) {
        getcontext(&warp->threads[k]);
        warp->threads[k].uc_stack = {warp->stacks[k], 0, STACK};
        warp->threads[k].uc_link = &warp->scheduler;
        makecontext(&warp->threads[k], (void (*)())thread, 1, arguments);
    }
    do {
        for (int k = 0; k < WARP; k++) {
            warp->places[threadIdx.x = k] = nullptr;
            swapcontext(&warp->scheduler, &warp->threads[k]);
            if (warp->places[k] != warp->places[0]) {
                fputs("The threads of a warp wait at different places\n", stderr);
                abort();
            }
        }
        memcpy(warp->met, warp->offered, sizeof warp->met);
    } while (warp->places[0]);
}

extern "C" void run(void (*thread)(word*), word* arguments, unsigned blocks, unsigned threads) {
    if (threads == WARP && !warp) warp = new Warp();
    for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
        if (threads == WARP) run_warp(thread, arguments);
        else for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) thread(arguments);
}
