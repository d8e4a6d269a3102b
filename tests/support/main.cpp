#include <gtest/gtest.h>

#include "ensemble/communicator.hpp"

int main(int argc, char** argv) {
  setenv("RC_PARAMS", "seed=1", 0);
  const ipf::impl::MpiSession session;
  testing::InitGoogleTest(&argc, argv);
  return RUN_ALL_TESTS();
}
