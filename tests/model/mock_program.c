// A linear model program. Its restart is a classic NetCDF file that ends with the doubles x, hidden and clock.
// Arguments: from, to, member. FAULT="KIND MEMBER TO" makes that run go wrong; -1 stands for any member.
#define _DEFAULT_SOURCE
#include <endian.h>
#include <math.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef union {
  uint64_t bits;
  double value;
} Number;

// With a child that leaves the process group, as daemons and launchers do.
static void hang(void) {
  if (fork() == 0) setsid();
  FILE* notes = fopen(getenv("NOTES"), "a");
  fprintf(notes, "%d\n", getpid());
  fclose(notes);
  for (;;) pause();
}

int main(int argc, char** argv) {
  char kind[16] = "";
  int member = 0;
  double when = 0;
  if (argc != 4) return 2;
  const double from = atof(argv[1]);
  const double to = atof(argv[2]);
  if (getenv("FAULT") != NULL) sscanf(getenv("FAULT"), "%15s %d %lf", kind, &member, &when);
  if (when != to || (member >= 0 && member != atoi(argv[3]))) kind[0] = 0;
  if (strcmp(kind, "once") == 0 && unlink(getenv("NOTES")) == 0) return 9;
  if (strcmp(kind, "status") == 0) return puts("the solver diverged"), 7;
  if (strcmp(kind, "crash") == 0) raise(SIGSEGV);
  if (strcmp(kind, "hang") == 0) hang();
  if (strcmp(kind, "idle") == 0) return 0;

  Number numbers[3];
  FILE* file = fopen("restart.nc", "r+");
  if (file == NULL || fseek(file, -(long)sizeof numbers, SEEK_END) != 0 || fread(numbers, 8, 3, file) != 3) return 3;
  for (int k = 0; k < 3; ++k) numbers[k].bits = be64toh(numbers[k].bits);
  if (numbers[2].value != from) return puts("this restart is of another time"), 4;
  while (numbers[2].value < to) {
    const double x = numbers[0].value;
    numbers[0].value = 0.5 * x + numbers[1].value;
    numbers[1].value = 0.8 * numbers[1].value - 0.4 * x;
    numbers[2].value += 1;
  }
  if (strcmp(kind, "nan") == 0) numbers[0].value = NAN;
  if (strcmp(kind, "huge") == 0) numbers[0].value = 1e12;
  for (int k = 0; k < 3; ++k) numbers[k].bits = htobe64(numbers[k].bits);
  if (fseek(file, -(long)sizeof numbers, SEEK_END) != 0 || fwrite(numbers, 8, 3, file) != 3) return 3;
  const long length = ftell(file);
  if (fclose(file) != 0) return 3;
  return strcmp(kind, "short") == 0 ? truncate("restart.nc", length - 4) : 0;
}
