# shellcheck shell=sh
# Makes a class-data archive for javac, in the current folder. Usage: make_cache.sh JDK_BIN SAMPLE
set -e
"$1/javac" -J-Xmx256m -J-XX:+UseSerialGC -J-XX:TieredStopAtLevel=1 -J-XX:DumpLoadedClassList=/tmp/classes.list \
    -encoding UTF-8 -proc:none -cp '.:*:lib/*' -d /tmp/classes "$2"
# Most releases archive heap objects only under G1.
"$1/java" -Xshare:dump -Xmx256m -XX:+UseG1GC -XX:SharedClassListFile=/tmp/classes.list \
    -XX:SharedArchiveFile=javac.jsa > /dev/null
