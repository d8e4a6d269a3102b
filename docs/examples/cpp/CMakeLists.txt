cmake_minimum_required(VERSION 3.22)
project(lorenz LANGUAGES C CXX)

set(IPF_REPOSITORY "" CACHE STRING "A git URL to build ipf from; leave it empty to use an installed ipf")
if(IPF_REPOSITORY)
  include(FetchContent)
  FetchContent_Declare(ipf GIT_REPOSITORY ${IPF_REPOSITORY} GIT_TAG main)
  FetchContent_MakeAvailable(ipf)
else()
  find_package(ipf REQUIRED)
endif()

add_executable(lorenz lorenz.cpp)
target_link_libraries(lorenz PRIVATE ipf::ipf)
