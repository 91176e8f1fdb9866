!> Laub's Schur method (1979): X = U21 U11^-1 from an ordered real Schur form.
!>
!> Its stages (section IV) run on LAPACK, or `by_eispack` on the routines that the paper names.
module schur_method
   use choices, only: choice
   use dense_dp, only: all_finite, identity, multiply, times
   use eispack_balance, only: balanc, balbak
   use eispack_decomp, only: decomp, solve
   use eispack_hessenberg, only: orthes, ortran
   use eispack_hqr3, only: by_modulus, by_real_part, hqr3, sort_blocks
   use factorizations, only: reorder_schur
   use interrupts, only: stop_requested
   use inverse_dp, only: invert_if_regular
   use kinds, only: dp
   use lapack, only: dgebak, dgebal, dgecon, dgetrf, dgetrs
   use multifold, only: widened
   use products, only: add_product, finest_level
   use qr_algorithm, only: reduce_by_qr
   use standard_forms, only: hamiltonian, standard_form
   use vocabulary, only: breakdown, exchange_failed, interrupted, qr_failed, singular_a, &
                         singular_u11, success
   implicit none
   private
   public :: laub_matrix, invariant_graph, graph_of

contains

   !> The Hamiltonian, or the inverse symplectic matrix [A^-1, A^-1 G; Q A^-1, A' + Q A^-1 G].
   !> Frees the matrices of `form`.
   subroutine laub_matrix(form, z, status)
      type(standard_form), intent(inout) :: form
      real(dp), allocatable, intent(out) :: z(:, :)
      integer, intent(out) :: status
      real(dp), allocatable :: a_inverse(:, :), defect(:, :, :)
      integer :: n
      logical :: ok

      n = size(form%a, 1)
      status = success
      if (form%discrete) then
         call invert_if_regular(form%a, a_inverse, ok)
         status = merge(success, singular_a, ok)
         if (.not. ok) return
         ! One correction rounds the inverse well, so that Z does not depend on how it was found.
         defect = widened(identity(n), 2)
         call add_product(defect, -1, "NN", form%a, a_inverse, finest_level(n, 2))
         a_inverse = a_inverse + times("NN", a_inverse, defect(:, :, 1))
         allocate (z(2*n, 2*n))
         z(:n, :n) = a_inverse
         z(n + 1:, :n) = times("NN", form%q, a_inverse)
         call multiply("NN", z(:, :n), form%g, z(:, n + 1:))
         z(n + 1:, n + 1:) = z(n + 1:, n + 1:) + transpose(form%a)
      else
         call hamiltonian(form, z)
      end if
      deallocate (form%a, form%g, form%q)
   end subroutine laub_matrix

   !> The X for which [I; X] spans the wanted invariant subspace of Z. Frees Z, so that Z and U,
   !> Laub's 8 n^2 words, are the most that is held.
   subroutine invariant_graph(z, wanted, by_eispack, balance, x, rcond, status)
      real(dp), allocatable, intent(inout) :: z(:, :)
      type(choice), intent(in) :: wanted
      logical, intent(in) :: by_eispack, balance
      real(dp), allocatable, intent(out) :: x(:, :)
      real(dp), intent(out) :: rcond
      integer, intent(out) :: status
      real(dp), allocatable :: u(:, :)
      real(dp), dimension(size(z, 1)) :: scales, ort, keys
      complex(dp) :: values(size(z, 1))
      logical :: chosen(size(z, 1)), ok
      integer :: n, k, low, high, leading, info

      rcond = 0
      status = breakdown
      if (.not. all_finite(z)) return
      n = size(z, 1)
      k = wanted%count
      low = 1
      high = n
      allocate (u, mold=z)
      status = interrupted
      if (by_eispack) then
         if (balance) call balanc(z, low, high, scales)
         call orthes(z, low, high, ort)
         call ortran(z, low, high, ort, u)
         if (stop_requested()) return
         call hqr3(z, u, merge(by_modulus, by_real_part, wanted%discrete), values, status)
         if (status == success) call wanted%pick(values, chosen, status)
         if (status /= success) return
         ! For the stabilizing solution, HQR3 has left nothing to move.
         keys = merge(0, 1, chosen)
         call sort_blocks(z, u, keys, status)
         if (balance) call balbak(low, high, scales, u(:, :k))
      else
         if (balance) call dgebal("B", n, z, n, low, high, scales, info)
         call reduce_by_qr(z, low, high, .false., values, ok, u)
         if (stop_requested()) return
         status = qr_failed
         if (ok) call wanted%pick(values, chosen, status)
         if (status /= success) return
         call reorder_schur(z, u, chosen, leading, ok)
         if (.not. ok) status = exchange_failed
         if (balance) call dgebak("B", "R", n, low, high, scales, k, u, n, info)
      end if
      deallocate (z)
      if (status == success) call graph_of(u(:k, :k), u(k + 1:, :k), by_eispack, x, rcond, status)
   end subroutine invariant_graph

   !> X = U21 U11^-1, from U11'X' = U21'. `rcond` estimates the reciprocal condition of U11.
   subroutine graph_of(u11, u21, by_eispack, x, rcond, status)
      real(dp), intent(in) :: u11(:, :), u21(:, :)
      logical, intent(in) :: by_eispack
      real(dp), allocatable, intent(out) :: x(:, :)
      real(dp), intent(out) :: rcond
      integer, intent(out) :: status
      real(dp), allocatable :: left(:, :), right(:, :)
      real(dp) :: norm, condition, work(4*size(u11, 1))
      integer :: n, pivots(size(u11, 1)), iwork(size(u11, 1)), info

      n = size(u11, 1)
      left = transpose(u11)
      right = transpose(u21)
      rcond = 0
      status = singular_u11
      if (.not. all_finite(left)) return
      if (by_eispack) then
         call decomp(left, pivots, condition)
         if (condition < huge(condition)) rcond = 1/condition
         if (rcond > 0) call solve(left, pivots, right)
      else
         norm = maxval(sum(abs(left), dim=1))
         call dgetrf(n, n, left, n, pivots, info)
         if (info /= 0 .or. .not. norm <= huge(norm)) return
         call dgecon("1", n, left, n, norm, rcond, work, iwork, info)
         if (rcond > 0) call dgetrs("N", n, size(right, 2), left, n, pivots, right, n, info)
      end if
      deallocate (left)
      x = transpose(right)
      if (rcond > 0 .and. all_finite(x)) status = success
   end subroutine graph_of
end module schur_method
