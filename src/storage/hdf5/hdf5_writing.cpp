// How the ranks write one HDF5 file together, without harm to the file that it replaces.
#include <fcntl.h>

#include <thread>

#include "storage/hdf5/hdf5_calls.hpp"

namespace ipf::impl {
namespace {

/// Sets the disk to work while the file is still being written, which leaves the final sync less to wait for.
std::jthread flush_meanwhile(const FilePath& path) {
  return std::jthread([path](const std::stop_token& token) {
    const Descriptor file(path, O_WRONLY);
    while (!token.stop_requested() && sync_file_range(file.get(), 0, 0, SYNC_FILE_RANGE_WRITE) == 0)
      std::this_thread::sleep_for(std::chrono::milliseconds(20));
  });
}

}  // namespace

void Hdf5File::write(const FilePath& path, const Work& work, Communicator& communicator) {
  std::optional<AsideFile> aside;
  if (communicator.is_root()) aside.emplace(path);
  write_aside(aside ? &*aside : nullptr, work, communicator);
  communicator.on_root([&] { aside->commit(true); });
}

void Hdf5File::write_aside(const AsideFile* aside, const Work& work, Communicator& communicator) {
  const QuietHdf5 quiet;
  std::string destination = aside != nullptr ? aside->destination().string() : "";
  const auto naming_the_file = [&](const std::function<void()>& step) {
    try {
      step();
    } catch (const Hdf5Error& error) {
      if (error.system_error != 0) fail_to_write(destination, error.system_error);
      throw RunError(fmt::format("cannot write {}: {}; check the disk's free space. Earlier checkpoints are whole",
                                 destination, error.what()));
    }
  };
  communicator.on_root([&] {
    const FilePath& path = aside->path();
    const bool is_new = !std::filesystem::exists(path);
    // HDF5 does not recover from a failed write.
    aside->reserve((is_new ? 0 : std::filesystem::file_size(path)) + work.bytes);
    naming_the_file([&] {
      Hdf5File file(is_new ? H5Fcreate(path.c_str(), H5F_ACC_TRUNC, H5P_DEFAULT, file_access())
                           : H5Fopen(path.c_str(), H5F_ACC_RDWR, file_access()));
      work.build(file);
      file.file_->close();
    });
    if (is_new) aside->reserve(std::filesystem::file_size(path));
  });
  if (work.shared.empty() && !work.fill) return;
  std::string name = aside != nullptr ? std::filesystem::absolute(aside->path()).string() : "";
  communicator.broadcast(name);
  communicator.broadcast(destination);
  communicator.collectively([&] {
    if (!std::filesystem::exists(name))
      throw RunError(fmt::format("rank {} cannot see {}; the folder must be on a file system that all nodes share",
                                 communicator.rank(), FilePath(destination).parent_path().string()));
  });
  constexpr std::size_t bytes_worth_a_thread = 50'000'000;
  communicator.collectively([&] {
    const std::jthread flusher = work.bytes > bytes_worth_a_thread ? flush_meanwhile(name) : std::jthread();
    naming_the_file([&] { write_rows(name, work, communicator); });
    sync_to_disk(name);
  });
}

void Hdf5File::write_rows(const FilePath& path, const Work& work, Communicator& communicator) {
  const Hdf5Id access = file_access();
  const Hdf5Id transfer(H5Pcreate(H5P_DATASET_XFER), "start");
  if (communicator.size() > 1) checked(H5Pset_fapl_mpio(access, communicator.handle(), MPI_INFO_NULL), "use MPI-IO");
  Hdf5File opened(H5Fopen(path.c_str(), H5F_ACC_RDWR, access));
  Hdf5Id& file = *opened.file_;
  bool failed = false;  // a rank that fails still makes every collective call
  for (const auto& [name, local] : work.shared) {
    const Hdf5Id dataset = dataset_in(file, name);
    if (size_of(shape_of(dataset)) == 0) continue;
    const Partition partition{shape_of(dataset).back(), communicator.size()};
    // Short pieces are worth collecting into long writes; long ones would only be copied.
    constexpr std::size_t long_piece = 8192;
    if (communicator.size() > 1)
      H5Pset_dxpl_mpio(transfer, partition.count(0) < long_piece ? H5FD_MPIO_COLLECTIVE : H5FD_MPIO_INDEPENDENT);
    const auto [in_memory, in_file] =
        row_spaces(dataset, local, partition.first(communicator.rank()), partition.count(communicator.rank()));
    const double nothing = 0;
    failed |= H5Dwrite(dataset, H5T_NATIVE_DOUBLE, in_memory, in_file, transfer,
                       local.data != nullptr ? local.data : &nothing) < 0;
  }
  if (work.fill) work.fill(opened);
  file.close();
  checked(failed ? -1 : 0, "write the particles");
}

}  // namespace ipf::impl
