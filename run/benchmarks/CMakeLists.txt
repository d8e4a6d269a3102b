# The yardsticks are built for this very processor, as someone who wrote them by hand would.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_executable(hand_written_volatility volatility.cpp)
  target_include_directories(hand_written_volatility PRIVATE ${PROJECT_SOURCE_DIR}/src ${SLEEF_INCLUDE})
  target_compile_options(hand_written_volatility PRIVATE -O3 -march=native -ffp-contract=fast)
  add_library(compiled_lorenz MODULE lorenz.cpp)
  target_include_directories(compiled_lorenz PRIVATE ${PROJECT_SOURCE_DIR}/include)
  target_compile_options(compiled_lorenz PRIVATE -O3 -march=native -fvisibility=default)
endif()
