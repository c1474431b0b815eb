# shellcheck shell=sh
# Precompiles <bits/stdc++.h> into the current folder. Usage: make_cache.sh G++
set -e
mkdir -p bits/stdc++.h.gch
# GCC reads this in place of the precompiled headers when none of them fits the job's options and macros.
echo '#include_next <bits/stdc++.h>' > bits/stdc++.h
echo '#include <bits/stdc++.h>' > /tmp/all.h
# The standard of the runtime file, and the one that judges ask for most. As in a job's command, the second
# follows the first, which leaves coroutines on.
for standard in gnu++2a c++17; do
    "$1" -std=gnu++2a -std=$standard -O2 -pthread -x c++-header /tmp/all.h -o bits/stdc++.h.gch/$standard
done
