/* For LD_PRELOAD: a file system that lacks some calls, as those of clusters do.
 *
 * With FLOCK_ERRNO, FSYNC_ERRNO or SYMLINK_ERRNO set, that call does nothing and fails with that
 * number. With 0 it does nothing and succeeds, like a lock that holds on one computer only.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdlib.h>

#define REPLACE(call, variable, ...)                                     \
    const char *number = getenv(variable);                               \
    if (!number) return ((typeof(&call))dlsym(RTLD_NEXT, #call))(__VA_ARGS__); \
    errno = atoi(number);                                                \
    return errno ? -1 : 0

int flock(int file, int how) { REPLACE(flock, "FLOCK_ERRNO", file, how); }

int fsync(int file) { REPLACE(fsync, "FSYNC_ERRNO", file); }

int symlink(const char *target, const char *link) {
    REPLACE(symlink, "SYMLINK_ERRNO", target, link);
}
