/* The table that tools/forward_lapack.py writes; it ends with a null name. */
struct forwarded {
    const char *module, *name;
    void **target;
};

extern const struct forwarded pyricc_forwarded[];
