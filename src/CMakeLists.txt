set(MPI_CXX_SKIP_MPICXX ON)
set(HDF5_PREFER_PARALLEL ON)
find_package(MPI REQUIRED COMPONENTS C CXX)
find_package(Boost REQUIRED CONFIG COMPONENTS mpi serialization)
find_package(HDF5 REQUIRED COMPONENTS C HL)
if(NOT HDF5_IS_PARALLEL AND NOT HDF5_PROVIDES_PARALLEL) # the second is HDF5 2's name
  message(FATAL_ERROR "ipf needs parallel HDF5: install libhdf5-openmpi-dev, or load such a module")
endif()
foreach(package Eigen3 spdlog fmt tomlplusplus CLI11 nlohmann_json FastFloat date)
  find_package(${package} REQUIRED CONFIG)
endforeach()

# These ship no usable CMake package on Debian. netCDF must be the build that shares our HDF5.
find_path(RANDOM123_INCLUDE Random123/philox.h REQUIRED)
find_path(SLEEF_INCLUDE sleef.h REQUIRED)
find_library(SLEEF_LIBRARY sleef REQUIRED)
find_path(NLOPT_INCLUDE nlopt.h REQUIRED)
find_library(NLOPT_LIBRARY nlopt REQUIRED)
find_library(NETCDF_LIBRARY NAMES netcdf_mpi netcdf NAMES_PER_DIR REQUIRED)
cmake_path(GET NETCDF_LIBRARY PARENT_PATH netcdf_folder)
find_path(NETCDF_INCLUDE netcdf.h HINTS ${netcdf_folder}/netcdf/mpi/include ${netcdf_folder}/../include REQUIRED)

file(GLOB_RECURSE engine_sources CONFIGURE_DEPENDS
     core/*.cpp model/*.cpp sampling/*.cpp ensemble/*.cpp filter/*.cpp tables/*.cpp config/*.cpp storage/*.cpp
     inference/*.cpp jobs/*.cpp)
list(FILTER engine_sources EXCLUDE REGEX "core/kernels.cpp$")
add_library(ipf_engine STATIC ${engine_sources})
ipf_compile_by_folder(ipf_engine ${engine_sources})
target_include_directories(ipf_engine PUBLIC . ../include)
target_include_directories(ipf_engine SYSTEM PUBLIC ${RANDOM123_INCLUDE} PRIVATE ${NLOPT_INCLUDE} ${NETCDF_INCLUDE})
# Eigen would otherwise block its loops by the processor's cache sizes, and round differently from node to node.
target_compile_definitions(ipf_engine PUBLIC IPF_VERSION="${PROJECT_VERSION}" EIGEN_NO_CPUID OMPI_SKIP_MPICXX)
target_link_libraries(ipf_engine
  PUBLIC MPI::MPI_CXX fmt::fmt Eigen3::Eigen nlohmann_json::nlohmann_json
  PRIVATE Boost::mpi Boost::serialization hdf5::hdf5 hdf5::hdf5_hl tomlplusplus::tomlplusplus FastFloat::fast_float
          date::date ${SLEEF_LIBRARY} ${NLOPT_LIBRARY} ${NETCDF_LIBRARY} ${CMAKE_DL_LIBS})

find_path(XBYAK_INCLUDE xbyak/xbyak.h)
if(XBYAK_INCLUDE)
  target_include_directories(ipf_engine SYSTEM PRIVATE ${XBYAK_INCLUDE})
  set_source_files_properties(core/native_code.cpp PROPERTIES COMPILE_DEFINITIONS IPF_WITH_XBYAK)
else()
  message(NOTICE "Xbyak was not found: the results will be the same, but the implicit filter several times slower")
endif()

set(scalar_flags -fno-tree-vectorize)
set(avx2_flags -mavx2)
set(avx512_flags -mavx512f -mavx512dq)
set(instruction_sets scalar)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  list(APPEND instruction_sets avx2 avx512)
endif()
foreach(instruction_set ${instruction_sets})
  add_library(ipf_kernels_${instruction_set} OBJECT core/kernels.cpp)
  target_include_directories(ipf_kernels_${instruction_set} PRIVATE . ${SLEEF_INCLUDE})
  target_compile_definitions(ipf_kernels_${instruction_set} PRIVATE IPF_ISA=${instruction_set} IPF_FOR_${instruction_set})
  target_compile_options(ipf_kernels_${instruction_set} PRIVATE -O3 ${${instruction_set}_flags})
  target_sources(ipf_engine PRIVATE $<TARGET_OBJECTS:ipf_kernels_${instruction_set}>)
endforeach()

file(READ cli/plot.py plot_script)
file(CONFIGURE OUTPUT plot_script.inc CONTENT "R\"python(@plot_script@)python\"\n" @ONLY)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS cli/plot.py)
file(GLOB cli_sources CONFIGURE_DEPENDS cli/*.cpp)
add_executable(ipf_program ${cli_sources})
ipf_compile_by_folder(ipf_program ${cli_sources})
set_target_properties(ipf_program PROPERTIES OUTPUT_NAME ipf)
target_include_directories(ipf_program PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(ipf_program PRIVATE ipf_engine spdlog::spdlog CLI11::CLI11)

# The public library exports include/ipf/ipf.hpp and nothing else, so its users need only MPI.
add_library(ipf SHARED api/real.cpp api/filter.cpp)
add_library(ipf::ipf ALIAS ipf)
set_target_properties(ipf PROPERTIES SOVERSION 0)
target_compile_features(ipf PUBLIC cxx_std_17)
target_include_directories(ipf PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include> $<INSTALL_INTERFACE:include>)
target_link_libraries(ipf PUBLIC MPI::MPI_CXX PRIVATE ipf_engine)

install(TARGETS ipf_program)
install(TARGETS ipf EXPORT ipf)
