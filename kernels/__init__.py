"""The compiled extension (`_native`) and the Triton kernels. Use them through drdm_fast."""
