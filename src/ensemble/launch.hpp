#pragma once

#include <mpi.h>

#include <memory>

namespace ipf::impl {

/// Starts and ends MPI for a program of ours, unless it is a lone process, which needs none.
class MpiSession {
 public:
  MpiSession();
  ~MpiSession();
  MpiSession(const MpiSession&) = delete;
  MpiSession& operator=(const MpiSession&) = delete;

  /// All the ranks; null for a lone process.
  [[nodiscard]] MPI_Comm world() const { return environment_ ? MPI_COMM_WORLD : MPI_COMM_NULL; }

 private:
  struct Environment;
  std::unique_ptr<Environment> environment_;
};

}  // namespace ipf::impl
