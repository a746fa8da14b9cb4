/* An assertion that no build leaves out. */
#pragma once

#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition)                                                    \
  do {                                                                      \
    if (!(condition)) {                                                     \
      fprintf(stderr, "%s:%d: not so: %s\n", __FILE__, __LINE__, #condition); \
      abort();                                                              \
    }                                                                       \
  } while (0)

#define RUN(test)               \
  do {                          \
    test();                     \
    printf("ok   %s\n", #test); \
    fflush(stdout);             \
  } while (0)
