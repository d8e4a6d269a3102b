// Preloaded, this makes a local disk misbehave as a network one may. Each variable names a part of a file's path.
//
//   NO_LEASES=1      every lease is refused, as NFS does without a delegation
//   LOST_AT_CLOSE    what was written to such a file is lost, and only close() says so
//   UNREADABLE       such a file cannot be opened; with UNREADABLE_RANK, on that rank alone
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int is_named_by(const char* variable, const char* path) {
  const char* part = getenv(variable);
  return part != NULL && strstr(path, part) != NULL;
}

static int fail_with(int error) {
  errno = error;
  return -1;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the system's own names are reserved

int fcntl(int file, int command, ...) {
  va_list rest;
  va_start(rest, command);
  void* argument = va_arg(rest, void*);
  va_end(rest);
  if (command == F_SETLEASE && getenv("NO_LEASES") != NULL) return fail_with(EAGAIN);
  int (*real)(int, int, ...) = dlsym(RTLD_NEXT, "fcntl");
  return real(file, command, argument);
}

int close(int file) {
  char link[64];
  char path[PATH_MAX] = "";
  snprintf(link, sizeof link, "/proc/self/fd/%d", file);
  const int is_lost = readlink(link, path, sizeof path - 1) > 0 && is_named_by("LOST_AT_CLOSE", path) &&
                      (fcntl(file, F_GETFL) & O_ACCMODE) != O_RDONLY && lseek(file, 0, SEEK_END) > 0 &&
                      ftruncate(file, 0) == 0;
  int (*real)(int) = dlsym(RTLD_NEXT, "close");
  const int status = real(file);
  return is_lost ? fail_with(EDQUOT) : status;
}

static int open_by(const char* function, const char* path, int flags, va_list rest) {
  const char* rank = getenv("UNREADABLE_RANK");
  if (is_named_by("UNREADABLE", path) && (rank == NULL || is_named_by("OMPI_COMM_WORLD_RANK", rank)))
    return fail_with(ESTALE);
  int (*real)(const char*, int, ...) = dlsym(RTLD_NEXT, function);
  return real(path, flags, (flags & (O_CREAT | O_TMPFILE)) != 0 ? va_arg(rest, mode_t) : 0);
}

int open(const char* path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  const int file = open_by("open", path, flags, rest);
  va_end(rest);
  return file;
}

int open64(const char* path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  const int file = open_by("open64", path, flags, rest);
  va_end(rest);
  return file;
}

// NOLINTEND(readability-inconsistent-declaration-parameter-name)
