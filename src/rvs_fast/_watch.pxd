# Lets a loop that runs without the GIL notice Ctrl-C, or another thread's failure.

cdef extern from *:
    """
    #include <time.h>
    static inline double rvs_seconds(void) {
        struct timespec now;
        timespec_get(&now, TIME_UTC);
        return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
    }
    /* A handler's exception stays pending; the caller raises it once it has the GIL. */
    static inline int rvs_signalled(void) {
        PyGILState_STATE state = PyGILState_Ensure();
        int raised = PyErr_Occurred() != NULL || PyErr_CheckSignals() != 0;
        PyGILState_Release(state);
        return raised;
    }
    static inline int rvs_raise_pending(void) { return PyErr_Occurred() ? -1 : 0; }
    """
    double seconds "rvs_seconds" () noexcept nogil
    bint signalled "rvs_signalled" () noexcept nogil
    int raise_pending "rvs_raise_pending" () except -1


cdef struct Watch:
    int* stop  # shared by the threads of one call; NULL never stops
    double last_clock
    double last_poll
    int stride
    int countdown


cdef inline Watch start_watch(int* stop) noexcept nogil:
    cdef Watch watch
    watch.stop = stop
    watch.last_clock = watch.last_poll = seconds()
    watch.stride = watch.countdown = 1
    return watch


cdef inline bint interrupted(Watch* watch) noexcept nogil:
    cdef double now
    if watch.stop == NULL:
        return False
    watch.countdown -= 1
    if watch.countdown <= 0:
        # Cheap iterations read the clock less often.
        now = seconds()
        watch.stride = min(2 * watch.stride, 32) if now - watch.last_clock < 1e-4 else 1
        watch.countdown = watch.stride
        watch.last_clock = now
        if not 0 <= now - watch.last_poll < 0.05:
            watch.last_poll = now
            if signalled():
                watch.stop[0] = 1
    return watch.stop[0] != 0
