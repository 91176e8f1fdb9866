!> Evidence that a scaled problem has no solution, which spares it the seconds of the last resort.
module obstacles
   use dense_dp, only: all_finite, identity
   use kinds, only: dp
   use lapack, only: dsyev, workspace
   use problem_dp, only: riccati_problem
   use qz_method, only: compressed_pencil
   use schur_dp, only: decompose
   use schur_types_dp, only: schur_form
   use staircase, only: unreachable_modes
   implicit none
   private
   public :: is_hopeless

   integer, parameter :: in_doubt = -1

contains

   logical function is_hopeless(p, anti)
      type(riccati_problem), intent(in) :: p
      logical, intent(in) :: anti
      ! The staircase is no proof, so it is asked only where real128 is slow, and strictly.
      integer, parameter :: slow_from = 17
      real(dp), parameter :: slack = 0.25_dp
      complex(dp), allocatable :: modes(:)

      is_hopeless = popov_function_changes_sign(p)
      if (is_hopeless .or. p%n < slow_from .or. allocated(p%g)) return
      call unreachable_modes(p, anti, slack, modes, is_hopeless)
      is_hopeless = is_hopeless .and. size(modes) > 0
   end function is_hopeless

   !> A symmetric solution would factor the Popov function, and so keep its inertia the same all
   !> along the stability boundary. Look on both sides of the most isolated eigenvalue there.
   logical function popov_function_changes_sign(p) result(changes)
      type(riccati_problem), intent(in) :: p
      real(dp), allocatable :: m(:, :), l(:, :), frequency(:), distance(:)
      type(schur_form) :: form
      real(dp) :: gap, widest, centre
      integer :: k, counts(2)
      logical :: ok

      changes = .false.
      call compressed_pencil(p, m, l, ok)
      if (ok) call decompose(m, l, .false., form, ok)
      if (.not. ok) return
      associate (z => form%values)
         frequency = merge(atan2(aimag(z), real(z, dp)), aimag(z), p%discrete)
         distance = abs(merge(abs(z) - 1, real(z, dp), p%discrete))
         widest = 0
         do k = 1, size(z)
            ! An embedded complex problem may have each eigenvalue twice.
            gap = minval(abs(z - z(k)), mask=abs(z - z(k)) > 1e-9_dp*abs(z(k)))
            gap = min(gap, merge(1.0_dp, abs(z(k)), p%discrete))
            if (.not. (gap > widest .and. distance(k) < 1e-6_dp*gap)) cycle
            widest = gap
            centre = frequency(k)
         end do
      end associate
      if (widest == 0) return
      counts = [negative_count(p, centre - widest/2), negative_count(p, centre + widest/2)]
      changes = all(counts /= in_doubt) .and. counts(1) /= counts(2)
   end function popov_function_changes_sign

   !> The number of negative eigenvalues of the Hermitian [Q, F', S; F, G, B; S', B', R], where
   !> F = A - zE for the z of this frequency. Its Schur complement is the Popov function.
   integer function negative_count(p, frequency)
      type(riccati_problem), intent(in) :: p
      real(dp), intent(in) :: frequency
      real(dp), allocatable :: e(:, :), h(:, :)
      real(dp) :: w(2*(2*p%n + p%m)), work(workspace(size(w)))
      complex(dp) :: z
      integer :: half, info

      z = merge(exp(cmplx(0, frequency, dp)), cmplx(0, frequency, dp), p%discrete)
      e = identity(p%n)
      if (allocated(p%e)) e = p%e
      half = size(w)/2
      allocate (h(size(w), size(w)), source=0.0_dp)
      ! The upper triangle of the real embedding.
      associate (n => p%n)
         h(:n, :n) = p%q
         h(:n, n + 1:2*n) = transpose(p%a - z%re*e)
         if (allocated(p%s)) h(:n, 2*n + 1:half) = p%s
         if (allocated(p%g)) h(n + 1:2*n, n + 1:2*n) = p%g
         h(n + 1:2*n, 2*n + 1:half) = p%b
         h(2*n + 1:half, 2*n + 1:half) = p%r
         h(half + 1:, half + 1:) = h(:half, :half)
         h(:n, half + n + 1:half + 2*n) = -z%im*transpose(e)
         h(n + 1:2*n, half + 1:half + n) = z%im*e
      end associate
      negative_count = in_doubt
      if (.not. all_finite(h)) return
      call dsyev("N", "U", size(w), h, size(w), w, work, size(work), info)
      if (info /= 0 .or. minval(abs(w)) <= 100*size(w)*epsilon(w)*maxval(abs(w))) return
      negative_count = count(w < 0)
   end function negative_count
end module obstacles
