// GCC uses a precompiled header only as the first that it reads. So beside one, this is a source file of its own.
#include "../c/by_line.h"
