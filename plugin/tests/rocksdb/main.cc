// The tests with RocksDB, as one unit. They make their files in the current directory.

#include "attach.cc"
#include "damage.cc"
#include "heat.cc"
#include "hosts.cc"

int main(int count, char**) {
  SetPerfLevel(kEnableCount);
  if (count > 1) ReadAndExitWithoutClosing();
  TestHeat();
  TestHosts();
  TestAttach();
  TestDamage();
}
