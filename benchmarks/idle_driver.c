/* NVIDIA's driver as far as Triton calls it, for a GPU that does nothing but count its launches. */
#include <cuda.h>
#include <limits.h>

long launches;

CUresult cuLaunchKernelEx(const CUlaunchConfig *config, CUfunction kernel, void **arguments, void **extra) {
    launches++;
    return CUDA_SUCCESS;
}

/* An address on the host passes for one on the device. */
CUresult cuPointerGetAttribute(void *answer, CUpointer_attribute question, CUdeviceptr address) {
    *(CUdeviceptr *)answer = address;
    return CUDA_SUCCESS;
}

/* Triton asks mainly for the shared memory. A kernel may have any number of threads. */
CUresult cuDeviceGetAttribute(int *answer, CUdevice_attribute question, CUdevice device) {
    *answer = 227 << 10;
    return CUDA_SUCCESS;
}

CUresult cuFuncGetAttribute(int *answer, CUfunction_attribute question, CUfunction kernel) {
    *answer = question == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK ? INT_MAX : 0;
    return CUDA_SUCCESS;
}

/* The linker gives this function the name of every other call. */
CUresult succeed(void) { return CUDA_SUCCESS; }
